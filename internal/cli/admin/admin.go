// Package admin has the commands that call the manager.
package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/spancast/spancast/internal/door"
	"github.com/spancast/spancast/internal/endpoints"
	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/pki"
	managev1 "github.com/spancast/spancast/pkg/api/manage/v1"
	"github.com/spancast/spancast/pkg/client"
)

// callTimeout bounds every call but an upload.
const callTimeout = 30 * time.Second

// Commands returns the management commands.
func Commands() []*cobra.Command {
	return []*cobra.Command{ingestCommand(), listCommand(), removeCommand(), applyCommand(), configCommand(), statusCommand(),
		deployCommand(), copyCommand(), activateCommand(), jobsCommand(), drainCommand(), backupCommand(), restoreCommand()}
}

// Manager is a connection to the manager, whose errors are fit to print.
type Manager struct {
	managev1.ManageServiceClient
	managev1.PlacementServiceClient
	io.Closer
	// Conn is for the manager's other services.
	Conn grpc.ClientConnInterface
}

// Dial connects to the manager at address. caFile may be empty.
func Dial(address, token, caFile string) (m *Manager, err error) {
	options := client.Options{Token: token}
	if caFile != "" {
		if options.RootCAs, err = pki.LoadCA(caFile); err != nil {
			return nil, err
		}
	}
	conn, err := client.Dial(address, options)
	if err != nil {
		return nil, fmt.Errorf("--api: %w", err)
	}
	plain := plainConn{conn, address}
	return &Manager{managev1.NewManageServiceClient(plain), managev1.NewPlacementServiceClient(plain), conn, plain}, nil
}

// plainConn puts errors into words.
type plainConn struct {
	*grpc.ClientConn
	address string
}

func (c plainConn) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return c.explain(c.ClientConn.Invoke(ctx, method, request, response, append(options, grpc.MaxCallRecvMsgSize(door.MaxResponse))...))
}

func (c plainConn) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	s, err := c.ClientConn.NewStream(ctx, desc, method, options...)
	return plainStream{s, c}, c.explain(err)
}

type plainStream struct {
	grpc.ClientStream
	conn plainConn
}

func (s plainStream) RecvMsg(m any) error { return s.conn.explain(s.ClientStream.RecvMsg(m)) }

func (c plainConn) explain(err error) error {
	s, isStatus := status.FromError(err)
	switch {
	case err == nil || !isStatus || len(s.Details()) > 0:
		return fault.FromGRPC(err)
	case s.Code() == codes.Canceled:
		return errors.New("interrupted")
	case s.Code() == codes.Unimplemented:
		return fmt.Errorf("%s is not a manager of this release: %s", c.address, s.Message())
	case strings.Contains(s.Message(), "server preface") && !strings.HasPrefix(c.address, "https:"):
		return fmt.Errorf("the manager at %s hung up; if it uses TLS, start the address with https://", c.address)
	case strings.Contains(s.Message(), "x509: certificate is valid for"):
		return fmt.Errorf("the manager's certificate does not name %s; add it to init --hosts (%s)", c.address, s.Message())
	case strings.Contains(s.Message(), "x509:"):
		return fmt.Errorf("cannot trust the manager at %s; give its CA with --ca-file (%s)", c.address, s.Message())
	}
	return fmt.Errorf("cannot reach the manager at %s; is the CDN running? (%s)", c.address, s.Message())
}

// call is one run of a command: how to reach the manager, and how to print.
type call struct {
	data, api, token, tokenFile, caFile string
	json                                bool

	stdout, stderr io.Writer
	manager        *Manager
}

// newCommand gives c the flags that all management commands have, and has it run.
func newCommand(c *cobra.Command, run func(ctx context.Context, a *call, args []string) error) *cobra.Command {
	a, f := &call{}, c.Flags()
	f.StringVar(&a.data, "data", "", "data folder of the spancast up to talk to")
	f.StringVar(&a.api, "api", "", "address of a manager, like https://HOST:7070, in place of --data")
	f.StringVar(&a.token, "token", "", "token for --api")
	f.StringVar(&a.tokenFile, "token-file", "", "file with that token")
	f.StringVar(&a.caFile, "ca-file", "", "CA of the manager's certificate")
	f.BoolVar(&a.json, "json", false, "print JSON")
	c.RunE = func(c *cobra.Command, args []string) error {
		a.stdout, a.stderr = c.OutOrStdout(), c.ErrOrStderr()
		err := run(c.Context(), a, args)
		if a.manager != nil {
			_ = a.manager.Close()
		}
		return err
	}
	return c
}

// connect finds the manager. The token in endpoints.json goes only to the manager named there.
func (a *call) connect() (err error) {
	if a.token == "" && a.tokenFile != "" {
		if a.token, err = pki.ReadToken(a.tokenFile); err != nil {
			return err
		}
	}
	var at endpoints.File
	dir, err := endpoints.DataDir(a.data)
	if err == nil {
		at, err = endpoints.Read(dir)
	}
	switch {
	case a.api == "" && errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("no CDN is running in %s; start one with spancast up, or name another with --data or --api", dir)
	case a.api == "" && err != nil:
		return err
	case a.api == "" || slices.Contains([]string{at.API, at.Manager.REST, at.Manager.GRPC}, a.api):
		a.api, a.token, a.caFile = cmp.Or(at.API, a.api), cmp.Or(a.token, at.Token), cmp.Or(a.caFile, at.CAFile)
	case a.token == "":
		return errors.New("--api needs a token: give it with --token-file, --token or SPANCAST_TOKEN")
	}
	a.manager, err = Dial(a.api, a.token, a.caFile)
	return err
}

// print writes answer as JSON if that was asked for, and otherwise what describe writes.
func (a *call) print(answer proto.Message, describe func(w io.Writer)) error {
	var text bytes.Buffer
	if a.json {
		compact, err := door.JSON.Marshal(answer)
		if err == nil {
			err = json.Indent(&text, append(compact, '\n'), "", "  ")
		}
		if err != nil {
			return err
		}
	} else {
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		describe(table)
		_ = table.Flush() // into memory
	}
	_, err := text.WriteTo(a.stdout)
	return err
}

// Warn prints what an operator should know about a change that has been made.
func Warn(w io.Writer, warnings, unconfirmed []string) {
	for _, warning := range warnings {
		fmt.Fprintln(w, "warning:", warning)
	}
	if len(unconfirmed) > 0 {
		fmt.Fprintln(w, "warning: these nodes did not confirm, and will catch up when they reach etcd:", strings.Join(unconfirmed, ", "))
	}
}

// arguments demands from least to most arguments, and says which.
func arguments(least, most int) cobra.PositionalArgs {
	return func(c *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s; see %s --help", c.UseLine(), c.CommandPath())
		}
		return nil
	}
}
