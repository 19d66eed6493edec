package partner

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/membership"
	"github.com/spancast/spancast/internal/rpc"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

const (
	// retryAfter is the pause before a task that failed starts again.
	retryAfter = time.Second
	// downFor is how long a failure shows in the status. It outlasts the next try.
	downFor = retryAfter + rpc.PingTimeout + time.Second
)

type failure struct {
	err error
	at  time.Time
}

func (l *Links) showDown(s *nodev1.Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.down, func(_ string, f failure) bool { return time.Since(f.at) > downFor })
	for _, name := range slices.Sorted(maps.Keys(l.down)) {
		s.Problems = append(s.Problems, fmt.Sprintf("a link to a partner is down: %s: %v", name, l.down[name].err))
	}
}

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
		l.mu.Lock()
		l.down[task.Name] = failure{err, time.Now()}
		l.mu.Unlock()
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
