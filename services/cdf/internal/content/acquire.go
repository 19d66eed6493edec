package content

import (
	"context"

	"go.opentelemetry.io/otel/trace"
)

const (
	maxAcquisitions = 4
	maxWishes       = 4096
)

// wish is a title to acquire, and the trace of the request that wanted it.
type wish struct {
	title *Title
	cause trace.SpanContext
}

// Acquire fetches a title's main rendition in the background (7.1.2). Viewers do not wait for it: they
// fetch what they need themselves, so a wish that finds the queue full can be dropped.
func (l *Library) Acquire(ctx context.Context, t *Title) {
	if _, queued := l.wished.LoadOrStore(t.main.media.name, struct{}{}); queued {
		return
	}
	select {
	case l.wishes <- wish{t, trace.SpanContextFromContext(ctx)}:
	default:
		l.wished.Delete(t.main.media.name)
	}
}

func (l *Library) acquire(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case w := <-l.wishes:
			if err := w.title.acquire(trace.ContextWithSpanContext(ctx, w.cause)); err != nil && ctx.Err() == nil {
				l.node.Log.Warn("cannot acquire an asset", "asset", w.title.Key, "error", err)
			}
			l.wished.Delete(w.title.main.media.name)
		}
	}
}

func (t *Title) acquire(ctx context.Context) error {
	for _, p := range t.parts(true) {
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
