package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	// A disk is probed every probeEvery. It has failed when two probes in a row do, or one takes probeTimeout.
	probeEvery, probeTimeout = 2 * time.Second, time.Minute
	probeFile                = "PROBE"
)

// awaitFailure returns why the store's disk has failed, or nil once ctx ends.
func (s *Store) awaitFailure(ctx context.Context) error {
	for last := error(nil); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(probeEvery):
		}
		// A call into a disk that hangs cannot be ended, so that goroutine is left behind.
		probed := make(chan error, 1)
		go func() { probed <- s.probe() }()
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(probeTimeout):
			return fmt.Errorf("a write has not ended in %v", probeTimeout)
		case err := <-probed:
			if err != nil && last != nil {
				return err
			}
			last = err
		}
	}
}

func (s *Store) probe() error {
	if broken := s.health.broken.Load(); broken != nil {
		return *broken
	}
	file, err := os.OpenFile(filepath.Join(s.cfg.Dir, probeFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_, err = file.WriteString("probe\n")
		err = cmp.Or(err, file.Sync(), file.Close())
	}
	// These pass, and are no fault of the disk.
	for _, passing := range []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EMFILE, syscall.ENFILE} {
		if errors.Is(err, passing) {
			return nil
		}
	}
	return err
}
