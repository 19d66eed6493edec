package content

import (
	"encoding/binary"
	"slices"

	"github.com/spancast/spancast/services/cdf/internal/store"
)

// standing is why a copy is pinned. It can only rise.
type standing byte

const (
	// unlisted is a viewer's upload that the catalogue may not list, and that has not been acknowledged.
	unlisted standing = iota + 1
	// uploaded is kept until a COF has the master.
	uploaded
	deployed
)

// note is stored with a pin: one byte of standing, the deployment's number in eight, big-endian, and
// then the catalogue record.
type note struct {
	standing   standing
	deployment uint64
	record     []byte
}

func (n note) bytes() []byte {
	return append(binary.BigEndian.AppendUint64([]byte{byte(n.standing)}, n.deployment), n.record...)
}

func noteOf(pin store.Pin) note {
	const head = 9
	return note{standing(pin.Note[0]), binary.BigEndian.Uint64(pin.Note[1:head]), pin.Note[head:]}
}

func (t *Title) pinName() store.Name {
	return store.Name{Group: t.Key.String(), Item: t.Asset.GetVersion()}
}

func (l *Library) pinOf(name store.Name) (store.Pin, bool) {
	pins := l.store.Of(name.Group).PinsOf(name.Group)
	if i := slices.IndexFunc(pins, func(pin store.Pin) bool { return pin.Name == name }); i >= 0 {
		return pins[i], true
	}
	return store.Pin{}, false
}
