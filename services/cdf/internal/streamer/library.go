package streamer

import (
	"context"
	"io"
	"net/netip"
	"time"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/media/index"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	"github.com/spancast/spancast/services/cdf/internal/restrict"
)

// Library is what the streamer needs of its CDF. Its errors carry a fault.Reason.
type Library interface {
	// Find authorises a request for a presentation and says what it names. It takes no place
	// among the CDF's sessions.
	Find(ctx context.Context, r Request) (Title, error)
}

// Request is a client's request for a presentation.
type Request struct {
	// Path is still escaped, and has no track suffix and no query.
	Host, Path string
	Client     netip.Addr
	// Relayed is the session that a CCF has passed the request on for, if one has.
	Relayed string
	// Secure is set where the client speaks TLS.
	Secure bool
}

// Title is a streamable film that a client may see. It holds no resources.
type Title interface {
	// Name is the asset's id. It is users' text.
	Name() string
	// Modified is when this version was ingested.
	Modified() time.Time
	// QoS is that of its delivery service.
	QoS() config.QoS
	// Describe returns the film's description, waiting for it if the CDF must fetch it.
	Describe(ctx context.Context) (index.Film, error)
	// Begin opens the film for one RTSP session. ctx bounds the call, not the Viewing.
	// It fails with fault.Full when the CDF has no room.
	Begin(ctx context.Context) (Viewing, error)
}

// Live is a running stream. Any goroutine may call it.
type Live interface {
	// Snapshot returns where the viewer is and, if another CDF could carry the stream on, what that needs.
	Snapshot() (restrict.Place, *commonv1.StreamState)
	// Redirect asks the client to go on at a URL, or if that is empty to open its own again. The stream runs on.
	Redirect(location string)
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
	// Policy is what the viewer may do. It is the streamer's until Close.
	Policy() *restrict.Policy
	// ID tells the stream's events from those of the next.
	ID() string
	// Follow takes the running stream.
	Follow(stream Live)
	// Followed reports whether Progress is of any use.
	Followed() bool
	// Progress takes what Live.Snapshot would give, after each change and while the stream plays. It must not wait.
	Progress(restrict.Place, *commonv1.StreamState)
	// Stranded reports whether the client has lost its way to this server, and so cannot keep the session alive.
	Stranded() bool
	// Hurry reports whether the CDF can spare the bit rate to send the stream ahead by lead.
	Hurry(lead time.Duration) bool
	// Report takes an event with its kind, position, scale and reason. It must not wait.
	Report(e *commonv1.Event)
	// Close gives up the hold, once no read is running. sent is the count of RTP bytes.
	Close(sent int64)
}
