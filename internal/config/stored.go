package config

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/spancast/spancast/internal/fault"
)

const (
	storedFormat = 1
	// maxStored keeps the value inside etcd's default request limit of 1.5 MiB.
	maxStored   = 1400 << 10
	maxUnpacked = 64 << 20
)

// Stored is the whole configuration. In etcd it is gzipped JSON under one key, so that a change
// is atomic.
type Stored struct {
	Document
	// OpenByDefault is the access mode of services that name none.
	OpenByDefault bool `json:"open_by_default"`
}

type envelope struct {
	Format int `json:"format"`
	Stored
}

// With returns s with the sections that doc has.
func (s Stored) With(doc *Document) Stored {
	if doc.Services != nil {
		s.Services = doc.Services
	}
	if doc.Zones != nil {
		s.Zones = doc.Zones
	}
	if doc.Regions != nil {
		s.Regions = doc.Regions
	}
	if doc.Partners != nil {
		s.Partners = doc.Partners
	}
	if doc.TLS.Certificates != nil {
		s.TLS = doc.TLS
	}
	return s
}

// Encode returns the value for etcd.
func (s Stored) Encode() ([]byte, error) {
	var value bytes.Buffer
	packer := gzip.NewWriter(&value)
	if err := errors.Join(json.NewEncoder(packer).Encode(envelope{storedFormat, s}), packer.Close()); err != nil {
		return nil, err
	}
	if value.Len() > maxStored {
		return nil, fault.New(fault.BadField, "the configuration packs to %d KiB, and the limit is %d KiB", value.Len()>>10, maxStored>>10)
	}
	return value.Bytes(), nil
}

// Decode undoes Encode.
func Decode(value []byte) (Stored, error) {
	var e envelope
	unpacker, err := gzip.NewReader(bytes.NewReader(value))
	if err == nil {
		err = json.NewDecoder(io.LimitReader(unpacker, maxUnpacked)).Decode(&e)
	}
	if err != nil {
		return Stored{}, fmt.Errorf("read the stored configuration: %w", err)
	}
	if e.Format != storedFormat {
		return Stored{}, fmt.Errorf("the stored configuration has format %d, and this release reads %d", e.Format, storedFormat)
	}
	return e.Stored, nil
}

// YAML returns doc in a form that Parse reads.
func (doc *Document) YAML() (string, error) {
	var text strings.Builder
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	err := errors.Join(encoder.Encode(doc), encoder.Close())
	return text.String(), err
}
