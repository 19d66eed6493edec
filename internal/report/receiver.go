package report

import (
	"context"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/rpc"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
)

// Receiver merges report streams into a table. A fact holds while any stream says so.
type Receiver struct {
	*Table
	// Follower, if it is set before the first stream, hears what becomes of sessions.
	Follower Follower
	leaving  <-chan struct{}

	mu      sync.Mutex
	voices  map[key]int
	senders map[string]int
	// reunion is when a stream last opened while there was no other.
	reunion time.Time
}

// Follower hears of sessions. It may read the table, but must call nothing else of the receiver's.
type Follower interface {
	// Claimed follows each report of a session.
	Claimed(*commonv1.OpenSession)
	// Lost comes before the sessions of a broken stream are forgotten.
	Lost([]Orphan)
}

// Orphan is what was last heard of a session.
type Orphan struct {
	*commonv1.OpenSession
	// Progress is nil for one that has had no stream. Heard is when it arrived.
	Progress *commonv1.Progress
	Heard    time.Time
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

// SinceReunion returns how long ago a stream opened while there was no other.
func (r *Receiver) SinceReunion() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return time.Since(r.reunion)
}

// Stream is the server's end of any reference point's Report RPC.
type Stream[Request any] interface {
	Context() context.Context
	Recv() (Request, error)
}

// Receive serves one stream until it breaks, and then forgets what it said.
func Receive[Request interface{ GetReport() *commonv1.Report }](r *Receiver, stream Stream[Request]) error {
	sender := rpc.CallerID(stream.Context())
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

// heard has the time at which a stream last told of each fact.
type heard map[key]time.Time

func (r *Receiver) join(sender string) heard {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.senders) == 0 {
		r.reunion = time.Now()
	}
	r.senders[sender]++
	return heard{}
}

func (r *Receiver) hear(said heard, page *commonv1.Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	for _, fact := range page.GetFacts() {
		k := keyOf(fact)
		if _, again := said[k]; !again {
			r.voices[k]++
		}
		said[k] = now
		if r.Set(fact); k.kind == Sessions && r.Follower != nil {
			r.Follower.Claimed(fact.GetSession())
		}
	}
	for _, fact := range page.GetWithdrawn() {
		r.forget(said, keyOf(fact))
	}
	r.Publish(page.GetEvents()...)
}

func (r *Receiver) part(sender string, said heard) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var orphans []Orphan
	for k := range said {
		if progress := (key{kind: Progress, cdf: k.cdf, name: k.name}); k.kind == Sessions && r.voices[k] == 1 {
			orphans = append(orphans, Orphan{r.fact(k).GetSession(), r.fact(progress).GetProgress(), said[progress]})
		}
	}
	if len(orphans) > 0 && r.Follower != nil {
		r.Follower.Lost(orphans)
	}
	for k := range said {
		r.forget(said, k)
	}
	if r.senders[sender]--; r.senders[sender] == 0 {
		delete(r.senders, sender)
	}
}

func (r *Receiver) forget(said heard, k key) {
	if _, ok := said[k]; !ok {
		return
	}
	delete(said, k)
	if r.voices[k]--; r.voices[k] == 0 {
		delete(r.voices, k)
		r.withdraw(k)
	}
}
