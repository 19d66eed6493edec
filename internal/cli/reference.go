package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/node"
)

// referenceCommand prints docs/commands.md.
func referenceCommand() *cobra.Command {
	return &cobra.Command{
		Use: "reference", Hidden: true, Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			var page strings.Builder
			page.WriteString("# Commands and flags\n\n<!-- Written by tools/generate from the binary. -->\n\n" +
				"A flag can also be set by a variable: `SPANCAST_LOG_LEVEL` for `--log-level`, and so on. The flag wins.\n" +
				"Flags that choose what a management command acts on (`--id`, `--rendition`, `--service`, `--check`, `--dry-run`) have none.\n")
			shared := pflag.NewFlagSet("", pflag.ContinueOnError)
			addNodeFlags(shared, &node.Config{})
			for _, group := range c.Root().Groups() {
				fmt.Fprintf(&page, "\n## %s\n", strings.TrimSuffix(group.Title, ":"))
				skip := pflag.NewFlagSet("", pflag.ContinueOnError)
				if group.ID == rolesGroup {
					page.WriteString("\nEvery role takes these flags.\n")
					writeFlags(&page, shared, skip)
					skip = shared
				}
				for _, command := range c.Root().Commands() {
					if command.GroupID == group.ID {
						writeCommand(&page, "", command, skip)
					}
				}
			}
			_, err := io.WriteString(c.OutOrStdout(), page.String())
			return err
		},
	}
}

func writeCommand(page *strings.Builder, parents string, c *cobra.Command, skip *pflag.FlagSet) {
	for _, sub := range c.Commands() {
		writeCommand(page, parents+c.Use+" ", sub, skip)
	}
	if c.HasSubCommands() {
		return
	}
	if fmt.Fprintf(page, "\n### %s%s\n\n%s\n", parents, c.Use, summary(c)); c.HasFlags() {
		writeFlags(page, c.Flags(), skip)
	}
}

func summary(c *cobra.Command) string {
	if c.Long != "" {
		return c.Long
	}
	return c.Short + "."
}

func writeFlags(page *strings.Builder, flags, skip *pflag.FlagSet) {
	page.WriteString("\n| Flag | Default | Meaning |\n|---|---|---|\n")
	flags.VisitAll(func(f *pflag.Flag) {
		if skip.Lookup(f.Name) == nil {
			initial := strings.Trim(strings.TrimSuffix(f.DefValue, "false"), "[]")
			fmt.Fprintf(page, "| `--%s` | %s | %s |\n", f.Name, initial, f.Usage)
		}
	})
}
