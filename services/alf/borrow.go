package alf

import (
	"cmp"
	"context"
	"mime"
	"strings"
	"time"
	"unicode"

	"buf.build/go/protovalidate"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/asset"
	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/partner"
	"github.com/spancast/spancast/internal/role"
	commonv1 "github.com/spancast/spancast/pkg/api/common/v1"
	qqv1 "github.com/spancast/spancast/pkg/api/qq/v1"
	"github.com/spancast/spancast/services/alf/internal/catalogue"
)

const (
	// maxAsking bounds what requests for unknown ids can put on partners.
	maxAsking = 64
	// askTimeout leaves the caller time for another partner.
	askTimeout = 2 * time.Second
	// maxRecord and maxFile bound what a partner can have this CDN keep of one asset.
	maxRecord = 64 << 10
	maxFile   = 1 << 42
)

// borrower lists partners' assets in this CDN's catalogue as they are asked for, over Qq' (6.12), and
// keeps those records as the partners have them.
type borrower struct {
	*placer
	links  *partner.Links
	asking chan struct{}
}

// find returns a record of this CDN's, or else of the first partner that has the id.
func (b *borrower) find(ctx context.Context, key asset.Key, minRevision int64) (*commonv1.Asset, error) {
	found, refusal := b.assets.Get(ctx, key, minRevision)
	if fault.Of(refusal) != fault.UnknownAsset {
		return found, refusal
	}
	for _, p := range b.view.Now().Config.Partners {
		if !p.Use.HasContent(key.Service) {
			continue
		}
		if found, err := b.borrow(ctx, &p, key); err == nil {
			return found, nil
		} else if !isGone(err) {
			refusal = err
		}
	}
	return nil, refusal
}

func isGone(err error) bool {
	return fault.Of(err) == fault.UnknownAsset || fault.Of(err) == fault.Forbidden
}

func (b *borrower) borrow(ctx context.Context, p *config.Partner, key asset.Key) (*commonv1.Asset, error) {
	select {
	case b.asking <- struct{}{}:
		defer func() { <-b.asking }()
		return b.refresh(ctx, p, key)
	default:
		return nil, fault.New(fault.Unavailable, "more than %d assets are being looked for at partners; try again", maxAsking)
	}
}

// refresh makes the record what the partner says. It asks again after a write, since the news of a
// change may have come, and found nothing to change, just before that.
func (b *borrower) refresh(ctx context.Context, p *config.Partner, key asset.Key) (*commonv1.Asset, error) {
	for {
		located, err := b.ask(ctx, p, key)
		if isGone(err) {
			return nil, cmp.Or(b.giveBack(ctx, key, string(p.Name)), err)
		} else if err != nil {
			return nil, err
		}
		theirs := located.GetAsset()
		listed, written, err := b.assets.Borrow(ctx, theirs, func() (catalogue.Terms, error) {
			return b.termsFor(theirs, func(*config.Service) *commonv1.Job {
				if p.Use.HasMasters(key.Service) {
					return toOrigin(theirs, "use.masters of the partner "+string(p.Name))
				}
				return nil
			})
		})
		if err != nil || !written {
			return listed, err
		}
	}
}

// giveBack removes an asset everywhere, if it is that partner's.
func (b *borrower) giveBack(ctx context.Context, key asset.Key, name string) error {
	a, err := b.assets.Get(ctx, key, 0)
	if a.GetPartner() == name {
		_, err = b.remove(ctx, key, a.GetIngestedAt())
	}
	if fault.Of(err) == fault.UnknownAsset {
		return nil
	}
	return err
}

func (b *borrower) ask(ctx context.Context, p *config.Partner, key asset.Key) (*qqv1.LocateContentResponse, error) {
	located, err := partner.AtAny(b.links, p, role.ALF, p.ALF, func(conn grpc.ClientConnInterface) (*qqv1.LocateContentResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		return qqv1.NewPartnerServiceClient(conn).LocateContent(ctx, &qqv1.LocateContentRequest{Key: key.Proto()})
	})
	if err != nil {
		return nil, err
	}
	if problem := checkLocated(located, key); problem != "" {
		return nil, fault.New(fault.Unavailable, "the record that the partner %s has of %q is refused: %s", p.Name, key.ID, problem)
	}
	located.Asset.Cofs, located.Asset.Partner = nil, string(p.Name)
	return located, nil
}

// checkLocated says what is wrong with another CDN's answer. Parts of it end up in headers and on terminals.
func checkLocated(located *qqv1.LocateContentResponse, key asset.Key) (problem string) {
	a := located.GetAsset()
	switch err := protovalidate.Validate(located); {
	case err != nil:
		return err.Error()
	case asset.KeyOf(a.GetKey()) != key:
		return "it is of another asset"
	case proto.Size(a) > maxRecord:
		return "it is larger than 64 KiB"
	case !a.GetIngestedAt().IsValid() || asset.CheckActivation(a.GetActiveFrom()) != nil:
		return "it has a time that is not valid"
	case asset.Main(a).GetName() != asset.MainRendition:
		return "its first rendition is not " + asset.MainRendition
	}
	var names []string
	for _, r := range a.GetRenditions() {
		film := r.GetFilm()
		text := r.GetContentType() + r.GetSha256() + r.GetDownloadOnlyReason() + film.GetContainer() + strings.Join(film.GetCodecs(), "") + strings.Join(film.GetNotes(), "")
		switch _, _, err := mime.ParseMediaType(r.GetContentType()); {
		case err != nil || strings.ContainsFunc(text, unicode.IsControl):
			return "it has a content type or other text that is not valid"
		case asset.CheckNewRendition(names, r.GetName()) != nil || max(r.GetSize(), film.GetIndexSize()) > maxFile:
			return "it has a rendition twice, or one of more than 4 TiB"
		case film.GetBitRate() < 0 || film.GetBitRate() > maxFile || film.GetUnpackageable() && len(film.GetNotes()) == 0:
			return "it describes a film wrongly"
		}
		names = append(names, r.GetName())
	}
	return ""
}

// holders returns the nodes of an asset's partner that have its version.
func (b *borrower) holders(ctx context.Context, a *commonv1.Asset) ([]*commonv1.PartnerNode, error) {
	p := b.view.Now().Config.Partner(a.GetPartner())
	if p == nil {
		return nil, fault.New(fault.Unavailable, "%q is no longer a partner", a.GetPartner())
	}
	located, err := b.ask(ctx, p, asset.KeyOf(a.GetKey()))
	return located.GetNodes(), err
}

// plan watches each partner that lends content, and gives back what is no longer to be used.
func (b *borrower) plan(partners []config.Partner) []partner.Task {
	tasks := []partner.Task{{Name: "former partners", Run: b.giveBackUnused}}
	for _, p := range partners {
		if len(p.Use.Content)+len(p.Use.Masters) > 0 {
			tasks = append(tasks, partner.Task{Name: "content of " + string(p.Name), Run: func(ctx context.Context) error {
				_, err := partner.AtAny(b.links, &p, role.ALF, p.ALF, func(conn grpc.ClientConnInterface) (struct{}, error) {
					return struct{}{}, b.watch(ctx, &p, conn)
				})
				return err
			}})
		}
	}
	return tasks
}

func (b *borrower) giveBackUnused(ctx context.Context) error {
	borrowed, err := b.assets.Borrowed(ctx)
	for key, name := range borrowed {
		// A configuration that has not been read says nothing.
		now := b.view.Now()
		if p := now.Config.Partner(name); now.Configured != 0 && (p == nil || !p.Use.HasContent(key.Service)) {
			err = cmp.Or(b.giveBack(ctx, key, name), err)
		}
	}
	return err
}

func (b *borrower) watch(ctx context.Context, p *config.Partner, conn grpc.ClientConnInterface) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changes, err := qqv1.NewPartnerServiceClient(conn).WatchContent(ctx, &qqv1.WatchContentRequest{})
	if err == nil {
		_, err = changes.Recv()
	}
	if err != nil {
		return err
	}
	// One asset that cannot be brought up to date must not hold up the others.
	borrowed, err := b.assets.Borrowed(ctx)
	for key, name := range borrowed {
		if name == string(p.Name) {
			err = cmp.Or(b.follow(ctx, p, key), err)
		}
	}
	for err == nil {
		var change *qqv1.WatchContentResponse
		if change, err = changes.Recv(); err == nil {
			err = b.follow(ctx, p, asset.KeyOf(change.GetKey()))
		}
	}
	return err
}

// follow refreshes an asset if it is listed as the partner's.
func (b *borrower) follow(ctx context.Context, p *config.Partner, key asset.Key) error {
	a, err := b.assets.Read(ctx, key)
	if a.GetPartner() == string(p.Name) && p.Use.HasContent(key.Service) {
		_, err = b.refresh(ctx, p, key)
	}
	if isGone(err) {
		return nil
	}
	return err
}
