package keyframe

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// The builder writes H.264 that x264 cannot, as strings of binary digits. It shares nothing with
// the code under test.

func u(size, v int) string { return fmt.Sprintf("%0*b", size, v&(1<<size-1)) }

func ue(values ...int) (digits string) {
	for _, v := range values {
		code := strconv.FormatInt(int64(v+1), 2)
		digits += strings.Repeat("0", len(code)-1) + code
	}
	return digits
}

func se(v int) string { return ue(max(2*v-1, -2*v)) }

func when(condition bool, digits string) string {
	if condition {
		return digits
	}
	return ""
}

func flag(set bool) string { return when(set, "1") + when(!set, "0") }

func aligned(digits, fill string) string { return digits + strings.Repeat(fill, -len(digits)&7) }

// nal adds the stop bit and the emulation prevention.
func nal(header byte, digits string) []byte {
	unit := []byte{header}
	for digits = aligned(digits+"1", "0"); digits != ""; digits = digits[8:] {
		b, _ := strconv.ParseUint(digits[:8], 2, 8)
		if n := len(unit); n > 2 && unit[n-1] == 0 && unit[n-2] == 0 && b <= 3 {
			unit = append(unit, 3)
		}
		unit = append(unit, byte(b))
	}
	return unit
}

func annexB(units ...[]byte) (stream []byte) {
	for _, unit := range units {
		stream = slices.Concat(stream, []byte{0, 0, 0, 1}, unit)
	}
	return stream
}

// coding describes pictures of 16 by 32 pixels, which is one macroblock to a field.
type coding struct {
	numberBits, orderType, orderBits         int
	cabac, bottomOrder, weighted, deblocking bool
}

func (c coding) sets() [][]byte {
	order := []string{ue(c.orderBits - 4), "0" + se(0) + se(1) + ue(1) + se(2), ""}[c.orderType]
	return [][]byte{
		nal(0x67, u(8, 77)+u(8, 0)+u(8, 30)+ue(0, c.numberBits-4, c.orderType)+order+ue(2)+"0"+ue(0, 0)+"00100"),
		nal(0x68, ue(0, 0)+flag(c.cabac)+flag(c.bottomOrder)+ue(0, 0, 0)+flag(c.weighted)+"00"+ue(0, 0, 0)+flag(c.deblocking)+"00"),
	}
}

// picture describes a slice.
type picture struct {
	idr, predicted, field, bottom bool
	first, number, id             int
	order, bottomOrder            int
	// forgets is how many earlier pictures its marking names.
	forgets int
}

func (c coding) header(p picture) string {
	h := ue(p.first) + when(p.predicted, ue(5)) + when(!p.predicted, ue(7)) + ue(0) + u(c.numberBits, p.number) +
		flag(p.field) + when(p.field, flag(p.bottom)) + when(p.idr, ue(p.id)) +
		[]string{u(c.orderBits, p.order), se(p.order), ""}[c.orderType] + when(c.orderType < 2 && c.bottomOrder && !p.field, se(p.bottomOrder))
	if p.predicted {
		h += "1" + ue(0) + "1" + ue(0, 0, 3) + when(c.weighted, ue(0, 0)+"1"+se(1)+se(0)+"1"+se(1)+se(0)+se(1)+se(0))
	}
	h += when(p.idr, "00") + when(!p.idr, flag(p.forgets > 0)+when(p.forgets > 0, strings.Repeat(ue(1, 4), p.forgets)+ue(0)))
	h += when(c.cabac && p.predicted, ue(1)) + se(-3) + when(c.deblocking, ue(0)+se(1)+se(-1))
	if c.cabac {
		return aligned(h, "1")
	}
	return h
}

func (c coding) slice(p picture, data string) []byte {
	if p.idr {
		return nal(0x65, c.header(p)+data)
	}
	return nal(0x61, c.header(p)+data)
}
