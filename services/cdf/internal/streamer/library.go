package streamer

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/spancast/spancast/internal/media/index"
)

// Library is what the streamer needs of its CDF. Its errors carry a fault.Reason.
type Library interface {
	// Find authorises a request for a presentation and says what it names. It takes no place
	// among the CDF's sessions. path is still escaped, and has no track suffix and no query.
	Find(ctx context.Context, host, path string, client netip.Addr) (Title, error)
}

// Title is a streamable film that a client may see. It holds no resources.
type Title interface {
	// Name is the asset's id. It is users' text.
	Name() string
	// Modified is when this version was ingested.
	Modified() time.Time
	// Describe returns the film's description, waiting for it if the CDF must fetch it.
	Describe(ctx context.Context) (index.Film, error)
	// Begin opens the film for one RTSP session. ctx bounds the call, not the Viewing.
	// It fails with fault.Full when the CDF has no room.
	Begin(ctx context.Context) (Viewing, error)
}

// Viewing is one RTSP session's hold on a film.
type Viewing interface {
	// Context ends when the stream must stop, as when the IPTV platform ends its session.
	Context() context.Context
	// Index is the opened index, shared with other viewers.
	Index() *index.Index
	// Readers returns the stored index and the original file. A read may wait for the disk or
	// for another node, until ctx ends.
	Readers(ctx context.Context) (indexBytes, media io.ReaderAt)
	// Close gives up the hold, once no read is running. sent is the count of RTP bytes.
	Close(sent int64)
}
