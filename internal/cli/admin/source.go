package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
	"golang.org/x/text/unicode/norm"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/spancast/spancast/internal/asset"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	"github.com/spancast/spancast/pkg/client"
)

// webStall ends a download from a server that sends nothing.
const webStall = time.Minute

// Source is a file to ingest.
type Source struct {
	io.ReadCloser
	Name string
	// Size is 0 when it is not known.
	Size int64
	// KeepExisting refuses to replace another file.
	KeepExisting bool
	// ActiveFrom is nil to leave the time of activation as it is.
	ActiveFrom *timestamppb.Timestamp

	others []rendition
}

var (
	scheme  = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)
	accents = regexp.MustCompile(`\pM`)
	notInID = regexp.MustCompile(`[^A-Za-z0-9._~-]+`)
)

// parseURL returns nil for the name of a file.
func parseURL(place string) (*url.URL, error) {
	if !scheme.MatchString(place) {
		return nil, nil
	}
	u, err := url.Parse(place)
	if err != nil {
		return nil, fmt.Errorf("the URL is not valid: %w", errors.Unwrap(err))
	}
	if u.Scheme != "http" && u.Scheme != "https" {
		return nil, fmt.Errorf("cannot ingest from %s://; give a file, or an http or https URL", u.Scheme)
	}
	return u, nil
}

// CheckSource refuses a place that OpenSource would refuse, as far as that needs no network.
func CheckSource(place string) error {
	if u, err := parseURL(place); u != nil || err != nil || place == "-" {
		return err
	}
	switch info, err := os.Stat(place); {
	case err != nil:
		return fmt.Errorf("cannot read %q: %w", place, errors.Unwrap(err))
	case info.IsDir():
		return fmt.Errorf("%q is a folder; name the files in it", place)
	case info.Mode().IsRegular() && info.Size() == 0:
		return fmt.Errorf("%q is empty", place)
	}
	return nil
}

// OpenSource opens a file, an HTTP URL, or standard input for "-".
func OpenSource(ctx context.Context, place string) (*Source, error) {
	if err := CheckSource(place); err != nil {
		return nil, err
	}
	if u, _ := parseURL(place); u != nil {
		return openURL(ctx, u)
	}
	if place == "-" {
		return &Source{ReadCloser: io.NopCloser(os.Stdin)}, nil
	}
	f, err := os.Open(place)
	if err != nil {
		return nil, err
	}
	source := &Source{ReadCloser: f, Name: filepath.Base(place)}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		source.Size = info.Size()
	}
	return source, nil
}

func openURL(ctx context.Context, u *url.URL) (*Source, error) {
	// A password or a query may be a secret.
	shown := (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path}).String()
	ctx, cancel := context.WithCancelCause(ctx)
	body := &webBody{stop: cancel, watchdog: time.AfterFunc(webStall, func() { cancel(fmt.Errorf("the server sent nothing for %v", webStall)) })}
	request := (&http.Request{Method: http.MethodGet, URL: u, Header: http.Header{"Accept-Encoding": {"identity"}}}).WithContext(ctx)
	response, err := http.DefaultClient.Do(request) //nolint:bodyclose // body closes it
	body.watchdog.Stop()
	if err != nil {
		cancel(nil)
		return nil, fmt.Errorf("get %s: %w", shown, errors.Unwrap(err))
	}
	body.ReadCloser = response.Body
	if coding := response.Header.Get("Content-Encoding"); response.StatusCode != http.StatusOK {
		err = fmt.Errorf("get %s: the server answered %d %s", shown, response.StatusCode, http.StatusText(response.StatusCode))
	} else if coding != "" && !strings.EqualFold(coding, "identity") {
		err = fmt.Errorf("get %s: the server sent it with the Content-Encoding %q; download it, and ingest the file", shown, coding)
	}
	if err != nil {
		return nil, errors.Join(err, body.Close())
	}
	return &Source{ReadCloser: body, Name: path.Base(u.Path), Size: max(response.ContentLength, 0)}, nil
}

// webBody may take as long as it needs, while bytes keep coming.
type webBody struct {
	io.ReadCloser
	watchdog *time.Timer
	stop     context.CancelCauseFunc
}

func (b *webBody) Read(p []byte) (int, error) {
	b.watchdog.Reset(webStall)
	defer b.watchdog.Stop()
	return b.ReadCloser.Read(p)
}

func (b *webBody) Close() error {
	defer b.stop(nil)
	return b.ReadCloser.Close()
}

// SuggestID makes an id of the name of a file or URL: "Amélie (2001).mp4" gives Amelie-2001.
func SuggestID(place string) string {
	const longest = 100
	name := filepath.Base(place)
	if u, _ := parseURL(place); u != nil {
		name = path.Base(u.Path)
	}
	stem := accents.ReplaceAllString(norm.NFKD.String(strings.TrimSuffix(name, path.Ext(name))), "")
	id := strings.Trim(notInID.ReplaceAllString(stem, "-"), "._~-")
	if id == "" || len(id) > longest || strings.ContainsFunc(stem, func(r rune) bool { return r > unicode.MaxASCII && unicode.IsLetter(r) }) {
		// What was left out may be all that tells two names apart.
		sum := sha256.Sum256([]byte(name))
		id = fmt.Sprintf("%.*s-%x", longest, cmp.Or(id, "film"), sum[:3])
	}
	return id
}

// Terminal returns w if it is a terminal, and otherwise nil.
func Terminal(w io.Writer) io.Writer {
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return w
	}
	return nil
}

// Ingest uploads the source. It draws a progress bar on progress, unless that is nil.
func (s *Source) Ingest(ctx context.Context, manager managev1.ManageServiceClient, key asset.Key, progress io.Writer) (*managev1.IngestAssetResponse, error) {
	main, done := s.follow(ctx, key.ID, progress)
	defer done()
	header := &commonv1.UploadHeader{Key: key.Proto(), FileName: strings.ToValidUTF8(s.Name, "?"), Size: s.Size, KeepExisting: s.KeepExisting, ActiveFrom: s.ActiveFrom}
	return client.IngestRenditions(ctx, manager, header, main, func(yield func(client.Rendition, error) bool) {
		done()
		for _, r := range s.others {
			if !r.offer(ctx, progress, yield) {
				return
			}
		}
	})
}

// follow returns the source's bytes, under a progress bar and until ctx ends. done ends the bar's
// line, and may be called again.
func (s *Source) follow(ctx context.Context, label string, progress io.Writer) (_ io.Reader, done func()) {
	var file io.Reader = s
	if progress != nil {
		bar := progressbar.NewOptions64(cmp.Or(s.Size, -1),
			progressbar.OptionSetWriter(progress), progressbar.OptionSetDescription(label), progressbar.OptionSetWidth(30),
			progressbar.OptionShowBytes(true), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetSpinnerChangeInterval(0))
		file = io.TeeReader(s, counter{bar})
	}
	// A read of a silent pipe cannot be interrupted, so the command reads through one that can.
	interruptible, feed := io.Pipe()
	stop := context.AfterFunc(ctx, func() { feed.CloseWithError(errors.New("interrupted")) })
	go func() {
		_, err := io.CopyBuffer(feed, struct{ io.Reader }{file}, make([]byte, asset.SliceSize))
		if err != nil {
			err = fmt.Errorf("read %q: %w", s.Name, err)
		}
		feed.CloseWithError(err)
	}()
	return interruptible, sync.OnceFunc(func() {
		stop()
		_ = interruptible.Close()
		if progress != nil {
			fmt.Fprintln(progress)
		}
	})
}

// counter keeps the bar's errors, as when a file grows, from failing the upload in its words.
type counter struct{ bar *progressbar.ProgressBar }

func (c counter) Write(p []byte) (int, error) {
	_ = c.bar.Add(len(p))
	return len(p), nil
}
