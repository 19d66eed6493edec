package ts

// assembler gathers the PSI sections of one PID (ISO/IEC 13818-1 §2.4.4).
type assembler struct {
	section []byte
	packets []byte // the whole packets that section came in
	open    bool
}

// feed calls found with each section that p completes, if its checksum is right and it is in force.
func (a *assembler) feed(p *packet, found func(section, packets []byte)) {
	rest := p.payload
	if p.scrambled || len(rest) == 0 {
		return
	}
	if !p.starts {
		a.extend(p, rest, found)
		return
	}
	pointer := 1 + int(rest[0])
	if pointer > len(rest) {
		a.open = false
		return
	}
	a.extend(p, rest[1:pointer], found)
	const stuffing = 0xff
	for rest = rest[pointer:]; len(rest) > 0 && rest[0] != stuffing; {
		a.section, a.packets, a.open = a.section[:0], a.packets[:0], true
		rest = a.extend(p, rest, found)
	}
}

// extend adds data to the open section, and returns what is left after the section's end.
func (a *assembler) extend(p *packet, data []byte, found func(section, packets []byte)) []byte {
	if a.open = a.open && len(a.packets) < maxSectionPackets*packetSize; !a.open {
		return nil
	}
	a.section, a.packets = append(a.section, data...), append(a.packets, p.raw...)
	if len(a.section) < 3 {
		return nil
	}
	size := 3 + int(be.Uint16(a.section[1:])&0xfff)
	if a.open = size <= maxSectionSize; !a.open || len(a.section) < size {
		return nil
	}
	a.open = false
	const smallest, inForce = 12, 0x01
	if section := a.section[:size]; size >= smallest && section[5]&inForce != 0 && checksum(section) == 0 {
		found(section, a.packets)
	}
	return data[len(data)-(len(a.section)-size):]
}

// checksum is the CRC of ISO/IEC 13818-1 annex A. Package crc32 has only the reflected kind.
func checksum(b []byte) uint32 {
	crc := ^uint32(0)
	for _, v := range b {
		crc = crc<<8 ^ crcTable[byte(crc>>24)^v]
	}
	return crc
}

var crcTable = func() (table [256]uint32) {
	for i := range table {
		crc := uint32(i) << 24
		for range 8 {
			crc = crc<<1 ^ (crc>>31)*0x04c11db7
		}
		table[i] = crc
	}
	return table
}()
