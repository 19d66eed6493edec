package callflow

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	nodev1 "github.com/spancast/spancast/pkg/api/node/v1"
)

// tape keeps what a CDN's watch of messages has given.
type tape struct {
	mu sync.Mutex
	// messages are by the id of their asset.
	messages  map[string][]*nodev1.Message
	recording map[string]bool
	until     time.Time
	// err is set when messages have been lost.
	err error
}

// record returns once every node is recording.
func record(t *testing.T, manager managev1.MessageServiceClient) (*tape, error) {
	ctx, stop := context.WithCancel(context.Background())
	var reader sync.WaitGroup
	t.Cleanup(func() {
		stop()
		reader.Wait()
	})
	stream, err := manager.WatchMessages(ctx, &managev1.WatchMessagesRequest{})
	if err != nil {
		return nil, err
	}
	p := &tape{messages: map[string][]*nodev1.Message{}, recording: map[string]bool{}}
	if err := p.add(stream.Recv()); err != nil {
		return nil, err
	}
	reader.Go(func() {
		for p.add(stream.Recv()) == nil {
			continue
		}
	})
	return p, nil
}

func (p *tape) add(page *managev1.WatchMessagesResponse, err error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil {
		p.err = fmt.Errorf("the watch of messages ended: %w", err)
		return p.err
	}
	for _, m := range page.GetMessages() {
		if id := m.GetAsset().GetId(); isOurs(id) {
			p.messages[id] = append(p.messages[id], m)
		}
	}
	for _, gap := range page.GetGaps() {
		if delete(p.recording, gap.GetNode().GetId()); gap.GetLost() > 0 {
			p.err = fmt.Errorf("%s dropped %d messages: %s", gap.GetNode().GetId(), gap.GetLost(), gap.GetReason())
		}
	}
	for _, n := range page.GetRecording() {
		p.recording[n.GetId()] = true
	}
	p.until = page.GetCompleteUntil().AsTime()
	return p.err
}

// read returns the messages about some assets, and the time before which none is still to come.
func (p *tape) read(ids map[string]bool) (messages []*nodev1.Message, until time.Time, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id := range ids {
		messages = append(messages, p.messages[id]...)
	}
	return slices.Clip(messages), p.until, p.err
}

func (p *tape) hears(node string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.recording[node]
}
