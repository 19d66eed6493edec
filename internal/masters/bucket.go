package masters

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/spancast/spancast/internal/fault"
)

const (
	// readAhead is how many reads one request to the bucket covers. It is a CDF's run of slices.
	readAhead = 16
	// bucketTimeout bounds a request that moves no file.
	bucketTimeout = 10 * time.Second
	bucketRetries = 3
)

// BucketConfig says how to reach a bucket of S3, or of a service like it.
type BucketConfig struct {
	// URL is http(s)://HOST/BUCKET, with a prefix after that if wanted.
	URL    string
	Region string
	// Without AccessKey, the keys come from AWS's variables or its credentials file.
	AccessKey, SecretKey string
}

// Bucket keeps masters for several COFs.
type Bucket struct {
	client       *minio.Client
	name, prefix string
}

// NewBucket makes no request.
func NewBucket(cfg BucketConfig) (*Bucket, error) {
	u, err := url.Parse(cfg.URL)
	if err != nil || u.User != nil {
		return nil, errors.New("write it like https://HOST/BUCKET, with no keys in it")
	}
	name, prefix, _ := strings.Cut(strings.Trim(u.Path, "/"), "/")
	if u.Scheme != "http" && u.Scheme != "https" || name == "" || u.RawQuery != "" {
		return nil, fmt.Errorf("%q is not of the form https://HOST/BUCKET or https://HOST/BUCKET/PREFIX", cfg.URL)
	}
	if (cfg.AccessKey == "") != (cfg.SecretKey == "") {
		return nil, errors.New("give both --s3-access-key and --s3-secret-key, or neither")
	}
	keys := credentials.NewChainCredentials([]credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}})
	if cfg.AccessKey != "" {
		keys = credentials.NewStaticV4(cfg.AccessKey, cfg.SecretKey, "")
	}
	client, err := minio.New(u.Host, &minio.Options{Creds: keys, Secure: u.Scheme == "https", Region: cfg.Region, MaxRetries: bucketRetries})
	return &Bucket{client, name, prefix}, err
}

// Name is how catalogue records list the bucket. No node's id has a colon.
func (b *Bucket) Name() string { return "s3:" + path.Join(b.name, b.prefix) }

// IsBucket reports whether a holder in a catalogue record is one.
func IsBucket(holder string) bool { return strings.HasPrefix(holder, "s3:") }

// UseBucket has the shelf keep its masters in b. It refuses if the folder has some, which would be lost from sight.
func (s *Shelf) UseBucket(b *Bucket) error {
	if local, _ := s.keeper.(disk); local != "" {
		if held, _ := filepath.Glob(local.at("*/*")); len(held) > 0 {
			return fmt.Errorf("%s holds master copies; give the COF with the bucket a new folder, and drain this one", local)
		}
	}
	s.keeper = b
	return nil
}

// Prepare checks that the bucket has this release's format, and marks a new one with it.
func (b *Bucket) Prepare(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, bucketTimeout)
	defer cancel()
	want, marker := fmt.Sprintf("spancast cof %d\n", Format), path.Join(b.prefix, "FORMAT")
	body, _, _, err := minio.Core{Client: b.client}.GetObject(ctx, b.name, marker, minio.GetObjectOptions{})
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		_, err = b.client.PutObject(ctx, b.name, marker, strings.NewReader(want), int64(len(want)), plainPut)
	} else if err == nil {
		defer body.Close()
		var found []byte
		if found, err = io.ReadAll(io.LimitReader(body, 60)); err == nil && string(found) != want {
			return fmt.Errorf("%s holds data of the format %q, and this release reads %q", b.Name(), found, want)
		}
	}
	// Waiting does not mend a wrong name or key.
	if refusal := minio.ToErrorResponse(err); refusal.StatusCode >= http.StatusBadRequest && refusal.StatusCode < http.StatusInternalServerError {
		return fmt.Errorf("%s: %s (%s); check --s3-url, --s3-region and the keys", b.Name(), refusal.Message, refusal.Code)
	}
	return b.failed(err)
}

func (b *Bucket) failed(err error) error {
	switch {
	case err == nil:
		return nil
	case minio.ToErrorResponse(err).Code == minio.NoSuchKey:
		return fs.ErrNotExist
	}
	return fault.New(fault.Unavailable, "the bucket %s: %s", b.Name(), err.Error())
}

func (b *Bucket) at(name string) string { return path.Join(b.prefix, "masters", name) }

func (b *Bucket) put(ctx context.Context, from, folder string) error {
	files, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, f := range files {
		if err := b.putFile(ctx, filepath.Join(from, f.Name()), b.at(path.Join(folder, f.Name()))); err != nil {
			return b.failed(err)
		}
	}
	return nil
}

// plainPut guards each part by its MD5. Some services store the framing of a body that is signed in chunks.
var plainPut = minio.PutObjectOptions{DisableContentSha256: true, SendContentMd5: true}

func (b *Bucket) putFile(ctx context.Context, local, key string) error {
	sent, err := b.client.FPutObject(ctx, b.name, key, local, plainPut)
	if err != nil {
		return err
	}
	stored, err := b.client.StatObject(ctx, b.name, key, minio.StatObjectOptions{})
	if err == nil && stored.Size != sent.Size {
		err = fmt.Errorf("it has stored %d bytes of a file of %d", stored.Size, sent.Size)
	}
	return err
}

func (b *Bucket) open(ctx context.Context, file string) (blob, int64, error) {
	asking, cancel := context.WithTimeout(ctx, bucketTimeout)
	defer cancel()
	info, err := b.client.StatObject(asking, b.name, b.at(file), minio.StatObjectOptions{})
	return &object{ctx: ctx, bucket: b, key: b.at(file), size: info.Size}, info.Size, b.failed(err)
}

func (b *Bucket) list(ctx context.Context, folder string) (names []string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, bucketTimeout)
	defer cancel()
	for found := range b.client.ListObjectsIter(ctx, b.name, minio.ListObjectsOptions{Prefix: b.at(folder) + "/"}) {
		if found.Err != nil {
			return nil, b.failed(found.Err)
		}
		names = append(names, path.Base(found.Key))
	}
	return names, b.failed(ctx.Err())
}

func (b *Bucket) remove(ctx context.Context, folder string) error {
	names, err := b.list(ctx, folder)
	for _, name := range names {
		if err == nil {
			err = b.failed(b.client.RemoveObject(ctx, b.name, b.at(path.Join(folder, name)), minio.RemoveObjectOptions{}))
		}
	}
	return err
}

// object is for one reader, who mostly reads in order.
type object struct {
	ctx    context.Context // io.ReaderAt takes none
	bucket *Bucket
	key    string
	size   int64
	// body has the bytes from next to before end.
	body      io.ReadCloser
	next, end int64
}

func (o *object) ReadAt(p []byte, offset int64) (int, error) {
	length := int64(len(p))
	if length == 0 || offset+length > o.size {
		return 0, io.ErrUnexpectedEOF
	}
	if o.body == nil || offset != o.next || offset+length > o.end {
		_ = o.Close()
		var options minio.GetObjectOptions
		o.end = min(offset+readAhead*length, o.size)
		err := options.SetRange(offset, o.end-1)
		if err == nil {
			o.body, _, _, err = minio.Core{Client: o.bucket.client}.GetObject(o.ctx, o.bucket.name, o.key, options)
		}
		if err != nil {
			return 0, o.bucket.failed(err)
		}
	}
	n, err := io.ReadFull(o.body, p)
	o.next = offset + int64(n)
	return n, o.bucket.failed(err)
}

func (o *object) Close() error {
	if o.body != nil {
		_ = o.body.Close() // nothing was written
		o.body = nil
	}
	return nil
}
