package pki

import (
	"fmt"
	"strings"

	"github.com/spancast/spancast/internal/textfile"
)

const (
	minToken     = 16
	maxTokenFile = 4 << 10
)

// ReadToken reads a file that holds one token.
func ReadToken(path string) (string, error) {
	text, err := textfile.Read(path, maxTokenFile)
	if err != nil {
		return "", fmt.Errorf("read the token: %w", err)
	}
	token := strings.TrimSpace(text)
	if len(token) < minToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one token of at least %d ASCII characters, without spaces", path, minToken)
	}
	return token, nil
}
