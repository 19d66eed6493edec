package cli

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

const readyTimeout = 3 * time.Second

// readyCommand is a health check for an image that has no other program.
func readyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ready HOST:PORT", Short: "Succeed if the node with that metrics port is in service", Args: cobra.ExactArgs(1),
		RunE: func(c *cobra.Command, args []string) error {
			if _, _, err := net.SplitHostPort(args[0]); err != nil || strings.Contains(args[0], "/") {
				return fmt.Errorf("%q is not of the form HOST:PORT", args[0])
			}
			request, err := http.NewRequestWithContext(c.Context(), http.MethodGet, "http://"+args[0]+"/readyz", nil)
			if err != nil {
				return err
			}
			response, err := (&http.Client{Timeout: readyTimeout, Transport: &http.Transport{}}).Do(request)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			if response.StatusCode != http.StatusOK {
				return fmt.Errorf("%s is starting, drained or stopping (%s)", args[0], response.Status)
			}
			return nil
		},
	}
}
