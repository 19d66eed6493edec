package partner

import (
	"context"
	"reflect"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/membership"
)

// retryAfter is the pause before a task that failed starts again.
const retryAfter = time.Second

// Task is work with a partner. It is repeated until it returns nil.
type Task struct {
	// Name says what fails, in the log.
	Name string
	Run  func(context.Context) error
}

// Follow runs the tasks that plan gives for the partners, and plans anew whenever those change.
func (l *Links) Follow(plan func([]config.Partner) []Task) {
	changed := make(chan struct{}, 1)
	l.node.View.Subscribe(func(membership.News) {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	l.node.Go(func(ctx context.Context) error {
		for ctx.Err() == nil {
			partners := l.node.View.Now().Config.Partners
			running, stop := context.WithCancel(ctx)
			var tasks sync.WaitGroup
			for _, task := range plan(partners) {
				tasks.Go(func() { l.repeat(running, task) })
			}
			for ctx.Err() == nil && reflect.DeepEqual(partners, l.node.View.Now().Config.Partners) {
				select {
				case <-ctx.Done():
				case <-changed:
				}
			}
			stop()
			tasks.Wait()
		}
		return nil
	})
}

// repeat logs a failure once, however long it lasts.
func (l *Links) repeat(ctx context.Context, task Task) {
	for last := ""; ; {
		err := task.Run(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if err.Error() != last {
			last = err.Error()
			l.node.Log.Warn("a link to a partner is down", "link", task.Name, "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryAfter):
		}
	}
}
