package flow

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// File is a flow, and what its file's name says.
type File struct {
	*Flow
	// Name is like "7.1.1_content_available", and Clause its first part.
	Name, Clause string
}

var namePattern = regexp.MustCompile(`^(([0-9]+|[A-Z])(\.[0-9]+)*)_[a-z0-9_]+\.flow$`)

// ReadDir reads every flow in a folder, in the order of the clauses.
func ReadDir(dir string) (files []File, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		path, m := filepath.Join(dir, entry.Name()), namePattern.FindStringSubmatch(entry.Name())
		if m == nil {
			return nil, fmt.Errorf("%s: name it like 7.1.1_content_available.flow", path)
		}
		if slices.ContainsFunc(files, func(f File) bool { return f.Clause == m[1] }) {
			return nil, fmt.Errorf("%s: the clause %s has a flow already", path, m[1])
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		f, err := Parse(path, string(text))
		if err != nil {
			return nil, err
		}
		files = append(files, File{f, strings.TrimSuffix(entry.Name(), ".flow"), m[1]})
	}
	slices.SortFunc(files, func(a, b File) int {
		return slices.CompareFunc(strings.Split(a.Clause, "."), strings.Split(b.Clause, "."), func(a, b string) int {
			return strings.Compare(fmt.Sprintf("%9s", a), fmt.Sprintf("%9s", b))
		})
	})
	return files, nil
}
