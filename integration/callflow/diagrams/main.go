// Diagrams prints docs/call-flows.md, from the folder of flow files that it is given.
package main

import (
	_ "embed"
	"fmt"
	"log"
	"os"

	"github.com/spancast/spancast/integration/callflow/flow"
)

//go:embed intro.md
var intro string

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: diagrams FOLDER")
	}
	files, err := flow.ReadDir(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(intro)
	for _, f := range files {
		fmt.Printf("\n### %s %s\n\n```mermaid\n%s```\n", f.Clause, f.Title, f.Mermaid())
	}
}
