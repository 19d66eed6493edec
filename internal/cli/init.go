package cli

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/spancast/spancast/internal/pki"
)

var hostName = regexp.MustCompile(`^(\*\.)?[\w-]{1,63}(\.[\w-]{1,63})*$`)

func initCommand() *cobra.Command {
	var dir, split string
	var hosts []string
	c := &cobra.Command{
		Use:   "init --certs DIR",
		Short: "Make the CA, a certificate for each role and the token",
		Long: `Make the CA, a certificate for each role and the token, for roles that run on their own.
Run again, it renews the roles' certificates and keeps the CA and the token, and the hosts unless --hosts is given.`,
		Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if dir == "" {
				return errors.New("name the folder for the certificates with --certs")
			}
			for _, host := range hosts {
				if net.ParseIP(host) == nil && !hostName.MatchString(host) {
					return fmt.Errorf("--hosts: %.80q is no host name or IP address; give no scheme or port", host)
				}
			}
			if err := pki.Dir(dir).Init(hosts); err != nil {
				return err
			}
			if split != "" {
				if err := pki.Dir(dir).Split(split); err != nil {
					return err
				}
				_, err := fmt.Fprintf(c.OutOrStdout(), "Each role's files are in %s, and the CA's key and the token are in %s.\n", filepath.Join(split, "ROLE"), dir)
				return err
			}
			_, err := fmt.Fprintf(c.OutOrStdout(), "The certificates are in %s, and the token is in %s.\n"+
				"Give each node only ca.pem and its role's pair, and the token to the iptv and manager roles.\n", dir, pki.Dir(dir).TokenFile())
			return err
		},
	}
	c.Flags().StringVar(&dir, "certs", "", "folder to write to")
	c.Flags().StringVar(&split, "split", "", "folder in which each role also gets one of its own, with only what it needs")
	c.Flags().StringSliceVar(&hosts, "hosts", nil, "names and addresses of the iptv, manager and etcd nodes, for their certificates")
	return c
}
