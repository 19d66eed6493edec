package rpc

import "slices"

// Bytes makes a byte stream of a call that streams both ways.
type Bytes struct {
	Send    func([]byte) error
	Receive func() ([]byte, error)
	unread  []byte
}

func (b *Bytes) Read(into []byte) (n int, err error) {
	for len(b.unread) == 0 {
		if b.unread, err = b.Receive(); err != nil {
			return 0, err
		}
	}
	n = copy(into, b.unread)
	b.unread = b.unread[n:]
	return n, nil
}

// Write copies data, since gRPC may hold a message after it has been sent.
func (b *Bytes) Write(data []byte) (int, error) {
	if err := b.Send(slices.Clone(data)); err != nil {
		return 0, err
	}
	return len(data), nil
}
