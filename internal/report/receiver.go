package report

import (
	"context"
	"sync"

	"google.golang.org/grpc/metadata"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/recorder"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Receiver merges report streams into a table. A fact holds while any stream says so.
type Receiver struct {
	*Table
	// Lost, if it is set before the first stream, hears of each session that is forgotten because
	// its stream broke. It must not call the receiver.
	Lost    func(*commonv1.OpenSession)
	leaving <-chan struct{}

	mu      sync.Mutex
	voices  map[key]int
	senders map[string]int
}

// NewReceiver returns a receiver whose streams end when leaving is closed.
func NewReceiver(leaving <-chan struct{}) *Receiver {
	return &Receiver{Table: NewTable(), leaving: leaving, voices: map[key]int{}, senders: map[string]int{}}
}

// Hears reports whether the node id has a stream open. That tells of a dead node long before its
// lease does.
func (r *Receiver) Hears(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.senders[id] > 0
}

// Stream is the server's end of any reference point's Report RPC.
type Stream[Request any] interface {
	Context() context.Context
	Recv() (Request, error)
}

// Receive serves one stream until it breaks, and then forgets what it said.
func Receive[Request interface{ GetReport() *commonv1.Report }](r *Receiver, stream Stream[Request]) error {
	var sender string
	if ids := metadata.ValueFromIncomingContext(stream.Context(), recorder.NodeHeader); len(ids) > 0 {
		sender = ids[0]
	}
	said := r.join(sender)
	defer r.part(sender, said)

	// Recv cannot be interrupted, but it returns as soon as this handler has.
	reports, broken := make(chan *commonv1.Report), make(chan error, 1)
	go func() {
		for {
			request, err := stream.Recv()
			if err != nil {
				broken <- err
				return
			}
			select {
			case reports <- request.GetReport():
			case <-stream.Context().Done():
				broken <- stream.Context().Err()
				return
			}
		}
	}()
	for {
		select {
		case page := <-reports:
			r.hear(said, page)
		case err := <-broken:
			return fault.New(fault.Cancelled, "the report of %s ended: %w", sender, err)
		case <-r.leaving:
			return fault.New(fault.Unavailable, "this node is shutting down")
		}
	}
}

func (r *Receiver) join(sender string) map[key]struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.senders[sender]++
	return map[key]struct{}{}
}

func (r *Receiver) hear(said map[key]struct{}, page *commonv1.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, fact := range page.GetFacts() {
		k := keyOf(fact)
		if _, again := said[k]; !again {
			said[k] = struct{}{}
			r.voices[k]++
		}
		r.Set(fact)
	}
	for _, fact := range page.GetWithdrawn() {
		r.forget(said, keyOf(fact))
	}
	r.Publish(page.GetEvents()...)
}

func (r *Receiver) part(sender string, said map[key]struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for k := range said {
		if k.kind == Sessions && r.voices[k] == 1 && r.Lost != nil {
			r.Lost(r.fact(k).GetSession())
		}
		r.forget(said, k)
	}
	if r.senders[sender]--; r.senders[sender] == 0 {
		delete(r.senders, sender)
	}
}

func (r *Receiver) forget(said map[key]struct{}, k key) {
	if _, ok := said[k]; !ok {
		return
	}
	delete(said, k)
	if r.voices[k]--; r.voices[k] == 0 {
		delete(r.voices, k)
		r.withdraw(k)
	}
}
