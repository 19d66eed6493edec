package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/spancast/spancast/internal/fault"
	"github.com/spancast/spancast/internal/textfile"
)

// Parse reads and checks a YAML or JSON document. Its error names each mistake as
// FILE:LINE: PLACE: what is wrong, and the likely fix.
func Parse(fileName, text string) (*Document, error) {
	if len(text) > MaxDocument {
		return nil, fault.New(fault.BadField, "%s is larger than the limit of %d MiB", fileName, MaxDocument>>20)
	}
	text, err := textfile.Decode([]byte(text))
	if err != nil {
		return nil, fault.New(fault.BadField, "%s: %w", fileName, err)
	}
	root, err := parseYAML(fileName, text)
	if err != nil {
		root, err = parseYAML(fileName, asYAML11(text))
	}
	if err != nil {
		return nil, fault.New(fault.BadField, "%w", err)
	}
	d := &decoder{fileName: fileName, lines: map[string]int{}}
	var doc Document
	if d.decode(root, "", reflect.ValueOf(&doc).Elem()); len(d.mistakes) == 0 {
		d.checkServices(doc.Services)
		d.checkZones(doc.Zones)
		d.checkRegions(doc.Regions)
		d.checkPartners(doc.Partners)
		d.checkCertificates(doc.TLS.Certificates)
	}
	if len(d.mistakes) > 0 {
		return nil, fault.New(fault.BadField, "%w", errors.Join(d.mistakes...))
	}
	return &doc, nil
}

var leadingColons = regexp.MustCompile(`(: +)(::[0-9A-Fa-f:./]+)`)

// asYAML11 respells what YAML 1.2 allows and the library refuses: JSON's escaped slash, and an IPv6
// value such as ::/0 between braces. No line moves.
func asYAML11(text string) string {
	if json.Valid([]byte(text)) {
		return strings.NewReplacer(`\\`, `\\`, `\/`, `/`).Replace(text)
	}
	return leadingColons.ReplaceAllString(text, `$1"$2"`)
}

func parseYAML(fileName, text string) (*yaml.Node, error) {
	var root *yaml.Node
	documents := yaml.NewDecoder(strings.NewReader(text))
	for {
		var next yaml.Node
		switch err := documents.Decode(&next); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, fmt.Errorf("%s is empty; it needs a section such as services or zones", fileName)
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(fileName, text, err)
		case isNull(next.Content[0]):
		case root != nil:
			return nil, fmt.Errorf("%s:%d: a second YAML document starts here; join the two", fileName, next.Line)
		default:
			root = next.Content[0]
		}
	}
}

var (
	yamlPlace   = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	tabIndented = regexp.MustCompile(`(?m)^ *\t`)
)

func syntaxError(fileName, text string, err error) error {
	message, line := err.Error(), 1
	if place := yamlPlace.FindStringSubmatch(message); place != nil {
		message = message[len(place[0]):]
		if n, err := strconv.Atoi(place[1]); err == nil {
			line = n
		}
	}
	if tabIndented.MatchString(text) && !strings.HasPrefix(strings.TrimSpace(text), "{") {
		message += "; indent with spaces, not tabs"
	}
	if strings.ContainsRune(text, '\u00a0') {
		message += "; replace the file's no-break spaces with plain ones"
	}
	return fmt.Errorf("%s:%d: this is not valid YAML: %.200s", fileName, line, message)
}

func (d *decoder) checkServices(services []Service) {
	if len(services) > maxServices {
		d.refuse("services", "there are %d, and the limit is %d", len(services), maxServices)
	}
	names, hosts := map[Name]string{}, map[Host]string{}
	for i, s := range services {
		place := fmt.Sprintf("services[%d]", i)
		if s.Name == "" {
			d.refuse(place, "a service needs a name")
			continue
		}
		unique(d, names, s.Name, place+".name")
		d.checkPlacement(&s, place+".placement")
		for j, host := range s.Hosts {
			unique(d, hosts, host, fmt.Sprintf("%s.hosts[%d]", place, j))
		}
	}
}

func (d *decoder) checkZones(zones []Zone) {
	if len(zones) > maxZones {
		d.refuse("zones", "there are %d, and the limit is %d", len(zones), maxZones)
	}
	networks := map[Network]string{}
	for i, z := range zones {
		place := fmt.Sprintf("zones[%d]", i)
		if !z.Network.IsValid() || z.Cluster == "" {
			d.refuse(place, "a zone needs a network and a cluster")
			continue
		}
		unique(d, networks, z.Network, place+".network")
	}
}

func (d *decoder) checkCertificates(certificates []Certificate) {
	if len(certificates) > maxCertificates {
		d.refuse("tls.certificates", "there are %d, and the limit is %d", len(certificates), maxCertificates)
	}
	for i, c := range certificates {
		if c.CertFile == "" || c.KeyFile == "" {
			d.refuse(fmt.Sprintf("tls.certificates[%d]", i), "a certificate needs a cert_file and a key_file")
		}
	}
}

func unique[T comparable](d *decoder, seen map[T]string, value T, place string) {
	if first, taken := seen[value]; taken {
		d.refuse(place, "%v is on line %d already; remove one of the two", value, d.lines[first])
		return
	}
	seen[value] = place
}
