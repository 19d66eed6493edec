package content

import (
	"context"

	"go.opentelemetry.io/otel/trace"

	"github.com/spancast/spancast/services/cdf/internal/store"
)

const (
	maxAcquisitions = 4
	maxWishes       = 4096
)

// wish is work for the background, and the trace of the request that wanted it.
type wish struct {
	name  store.Name
	do    func(context.Context) error
	cause trace.SpanContext
}

// Acquire fetches a title's main rendition in the background (7.1.2).
func (l *Library) Acquire(ctx context.Context, t *Title) {
	l.wish(ctx, t.main.media.name, func(ctx context.Context) error { return t.acquire(ctx, t.parts(true)...) })
}

// AcquireIndex does so for a film's index alone, once. What downloads have cached can then be streamed while no COF answers.
func (l *Library) AcquireIndex(ctx context.Context, t *Title) {
	if t.main.index.size > 0 && !t.indexWished.Load() && !t.indexWished.Swap(true) {
		l.wish(ctx, t.main.index.name, func(ctx context.Context) error { return t.acquire(ctx, t.main.index) })
	}
}

// wish drops work that finds the queue full. Viewers do not wait for it: they fetch what they need themselves.
func (l *Library) wish(ctx context.Context, name store.Name, do func(context.Context) error) {
	if _, queued := l.wished.LoadOrStore(name, struct{}{}); queued {
		return
	}
	select {
	case l.wishes <- wish{name, do, trace.SpanContextFromContext(ctx)}:
	default:
		l.wished.Delete(name)
	}
}

func (l *Library) acquire(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case w := <-l.wishes:
			if err := w.do(trace.ContextWithSpanContext(ctx, w.cause)); err != nil && ctx.Err() == nil {
				l.node.Log.Warn("cannot acquire an asset", "asset", w.name.Group, "error", err)
			}
			l.wished.Delete(w.name)
		}
	}
}

func (t *Title) acquire(ctx context.Context, parts ...part) error {
	for _, p := range parts {
		stored := t.open(p)
		var err error
		if !stored.Complete() {
			err = stored.Acquire(ctx)
		}
		if stored.Close(); err != nil {
			return err
		}
	}
	return nil
}
