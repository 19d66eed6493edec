// Package flagtype has the kinds of flag that commands share, and reads flags from the environment.
package flagtype

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/spancast/spancast/internal/config"
	"github.com/spancast/spancast/internal/timespan"
)

// value is a flag that parse checks.
type value[T any] struct {
	into   *T
	kind   string
	parse  func(string) (T, error)
	format func(T) string
}

func (v value[T]) Type() string   { return v.kind }
func (v value[T]) String() string { return v.format(*v.into) }

func (v value[T]) Set(text string) error {
	parsed, err := v.parse(strings.TrimSpace(text))
	if err == nil {
		*v.into = parsed
	}
	return err
}

// Size is a count of bytes with a unit.
func Size(into *int64, initial int64) pflag.Value {
	*into = initial
	return value[int64]{into, "size", parseSize, func(n int64) string { return strings.ReplaceAll(humanize.IBytes(uint64(n)), " ", "") }}
}

func parseSize(text string) (int64, error) {
	var size config.Size
	err := size.UnmarshalText([]byte(text))
	return int64(size), err
}

// BitRate is a count of bits a second with a unit, read as in a configuration file.
func BitRate(into *int64, initial int64) pflag.Value { return bitRate(into, initial, true) }

// LeastBitRate is a BitRate that cannot be "none".
func LeastBitRate(into *int64, initial int64) pflag.Value { return bitRate(into, initial, false) }

func bitRate(into *int64, initial int64, optional bool) pflag.Value {
	*into = initial
	return value[int64]{into, "rate", func(text string) (int64, error) {
		var rate config.BitRate
		err := rate.UnmarshalText([]byte(text))
		if err == nil && rate == 0 && !optional {
			err = errors.New("write a bit rate, like 500kbit/s")
		}
		return int64(rate), err
	}, func(n int64) string { return config.BitRate(n).String() }}
}

// Duration is a time from least to most.
func Duration(into *time.Duration, initial, least, most time.Duration) pflag.Value {
	*into = initial
	return value[time.Duration]{into, "duration", func(text string) (time.Duration, error) {
		d, err := timespan.Parse(text)
		if err != nil || d < least || d > most {
			return 0, fmt.Errorf("write a time from %v to %v, with its unit", least, most)
		}
		return d, nil
	}, time.Duration.String}
}

// Count is a whole number from least to most.
func Count[T int | int64 | uint16](into *T, initial, least, most T) pflag.Value {
	*into = initial
	return value[T]{into, "number", func(text string) (T, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil || n < int64(least) || n > int64(most) {
			return 0, fmt.Errorf("write a whole number from %d to %d", least, most)
		}
		return T(n), nil
	}, func(n T) string { return strconv.FormatInt(int64(n), 10) }}
}

// Port is a port number, or 0 for any that is free.
func Port(into *uint16, initial uint16) pflag.Value { return Count(into, initial, 0, math.MaxUint16) }

// IP is an address. An invalid initial value means that there is no default.
func IP(into *netip.Addr, initial netip.Addr) pflag.Value {
	*into = initial
	return value[netip.Addr]{into, "ip", func(text string) (netip.Addr, error) {
		ip, err := netip.ParseAddr(text)
		if err != nil {
			return ip, errors.New("write an IP address without a port, like 192.0.2.7, or 0.0.0.0 for all")
		}
		return ip.Unmap(), nil
	}, func(ip netip.Addr) string {
		text, _ := ip.MarshalText()
		return string(text)
	}}
}

// RTPAddress is an address with an even port, and has no default.
func RTPAddress(into *netip.AddrPort) pflag.Value {
	return value[netip.AddrPort]{into, "ip:port", func(text string) (netip.AddrPort, error) {
		at, err := netip.ParseAddrPort(text)
		if err != nil || at.Addr().IsUnspecified() || at.Port() == 0 || at.Port()%2 != 0 {
			return at, errors.New("write an IP address and an even port, like 192.0.2.7:8802")
		}
		return netip.AddrPortFrom(at.Addr().Unmap(), at.Port()), nil
	}, func(at netip.AddrPort) string {
		text, _ := at.MarshalText()
		return string(text)
	}}
}

// List is values with commas between, and has no default. The flag may be repeated.
func List[T any](into *[]T, kind string, parse func(string) (T, error)) pflag.Value {
	return value[[]T]{into, kind, func(text string) ([]T, error) {
		list := *into
		for part := range strings.SplitSeq(text, ",") {
			parsed, err := parse(part)
			if err != nil {
				return nil, err
			}
			list = append(list, parsed)
		}
		return list, nil
	}, func([]T) string { return "" }}
}

// Name is the name of a service or a cluster, read as in a configuration file.
func Name(into *string, initial string) pflag.Value {
	*into = initial
	return value[string]{into, "name", func(text string) (string, error) {
		var name config.Name
		err := name.UnmarshalText([]byte(text))
		return string(name), err
	}, func(name string) string { return name }}
}

const notFromEnv = "spancast-not-from-env"

// NotFromEnv keeps the environment from setting flags that choose what a command acts on.
func NotFromEnv(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		if err := flags.SetAnnotation(name, notFromEnv, nil); err != nil {
			panic(err) // there is no such flag
		}
	}
}

// FromEnv sets each flag that the command line left out from its SPANCAST_ variable.
func FromEnv(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		variable := "SPANCAST_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		_, barred := f.Annotations[notFromEnv]
		if text := strings.TrimSpace(os.Getenv(variable)); text != "" && !f.Changed && !barred {
			if refused := flags.Set(f.Name, text); refused != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", variable, refused))
			}
		}
	})
	return err
}
