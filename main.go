// Spancast is a video CDN that a network operator runs itself.
package main

import (
	"os"

	"github.com/spancast/spancast/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
