// Package endpoints is the file through which clients find a CDN that spancast up runs.
package endpoints

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/spancast/spancast/internal/datadir"
)

const version = 1

// File is endpoints.json.
type File struct {
	Version int    `json:"version"`
	Token   string `json:"token"`
	// API is the manager as commands on this machine reach it.
	API string `json:"api"`
	// CAFile is set when the doors use TLS.
	CAFile  string `json:"ca_file,omitempty"`
	IPTV    Door   `json:"iptv"`
	Manager Door   `json:"manager"`
	Router  Router `json:"router"`
	Nodes   []Node `json:"nodes"`
}

// Door is an API's two addresses.
type Door struct {
	REST string `json:"rest"`
	GRPC string `json:"grpc"`
}

// Router is where viewers come without a session.
type Router struct {
	HTTP string `json:"http"`
	RTSP string `json:"rtsp"`
}

// Node is one running role.
type Node struct {
	Role    string `json:"role"`
	ID      string `json:"id"`
	Cluster string `json:"cluster,omitempty"`
	PID     int    `json:"pid"`
	HTTP    string `json:"http,omitempty"`
	RTSP    string `json:"rtsp,omitempty"`
	Upload  string `json:"upload,omitempty"`
	Partner string `json:"partner,omitempty"`
	// Peer takes gRPC from other roles, and Client is an etcd member's URL.
	Peer    string `json:"peer"`
	Client  string `json:"client,omitempty"`
	Metrics string `json:"metrics"`
}

// Path returns the file's place in a data folder.
func Path(dataDir string) string { return filepath.Join(dataDir, "endpoints.json") }

// Write stores f atomically, for its owner alone.
func (f File) Write(dataDir string) error {
	f.Version = version
	text, err := json.MarshalIndent(f, "", "  ")
	if err != nil {
		return err
	}
	return datadir.WriteFile(Path(dataDir), append(text, '\n'), 0o600)
}

// Read undoes Write.
func Read(dataDir string) (f File, err error) {
	text, err := os.ReadFile(Path(dataDir))
	if err != nil {
		return f, err
	}
	if err := json.Unmarshal(text, &f); err != nil {
		return f, fmt.Errorf("read %s: %w", Path(dataDir), err)
	}
	return f, nil
}

// DataDir returns the absolute form of given, or else the user's data folder.
func DataDir(given string) (string, error) {
	if given != "" {
		return filepath.Abs(given)
	}
	if xdg := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(xdg) {
		return filepath.Join(xdg, "spancast"), nil
	}
	home, err := os.UserHomeDir()
	switch {
	case err != nil:
		return "", errors.New("there is no home folder to keep data in: give one with --data or SPANCAST_DATA")
	case runtime.GOOS == "darwin":
		return filepath.Join(home, "Library", "Application Support", "spancast"), nil
	}
	return filepath.Join(home, ".local", "share", "spancast"), nil
}
