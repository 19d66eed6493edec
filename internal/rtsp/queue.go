package rtsp

import (
	"net"
	"sync"
	"time"
)

// MaxQueuedBytes is the backlog at which a connection counts as congested.
const MaxQueuedBytes = 32 << 10

// writeQueue puts whole messages on a socket in the order they were added. Its writing goroutine
// lives only while there is a backlog, so a viewer whose media goes by UDP pays for none.
type writeQueue struct {
	socket  net.Conn
	timeout time.Duration
	failed  func()
	writer  func() // q.write, bound once so that starting it allocates nothing

	mu             sync.Mutex
	changed        sync.Cond
	waiting, spare []byte
	added, written int64
	writing        bool
	err            error
}

func newWriteQueue(socket net.Conn, timeout time.Duration, failed func()) *writeQueue {
	q := &writeQueue{socket: socket, timeout: timeout, failed: failed}
	q.changed.L = &q.mu
	q.writer = q.write
	return q
}

func (q *writeQueue) full() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err != nil || len(q.waiting) >= MaxQueuedBytes
}

func (q *writeQueue) backlog() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting)
}

// add queues one message, given in two parts, and returns the count of bytes ever added.
func (q *writeQueue) add(head, body []byte) int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.added += int64(len(head) + len(body))
	if q.err == nil {
		q.waiting = append(append(q.waiting, head...), body...)
	}
	return q.added
}

func (q *writeQueue) flush() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.writing && q.err == nil && len(q.waiting) > 0 {
		q.writing = true
		go q.writer()
	}
}

// send waits until message is written, which holds back a client that asks and does not read.
func (q *writeQueue) send(message []byte) error {
	end := q.add(message, nil)
	q.flush()
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.written < end && q.err == nil {
		q.changed.Wait()
	}
	return q.err
}

func (q *writeQueue) write() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > 0 && q.err == nil {
		batch := q.waiting
		q.waiting = q.spare[:0]
		q.mu.Unlock()
		_ = q.socket.SetWriteDeadline(time.Now().Add(q.timeout))
		n, err := q.socket.Write(batch)
		q.mu.Lock()
		q.spare = batch
		q.written += int64(n)
		if err != nil {
			q.err = err
			q.failed()
		}
		q.changed.Broadcast()
	}
	q.writing = false
	q.changed.Broadcast()
}

// close waits for the writing goroutine. The socket must be closed already.
func (q *writeQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.err = net.ErrClosed
	for q.writing {
		q.changed.Wait()
	}
	q.waiting, q.spare = nil, nil
}
