package etcd

import (
	"context"
	"log/slog"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// newZap passes etcd's log on to ours. Its warnings are routine on a healthy member, and it reports
// each listener that it closes as an error, so only real errors show above the debug level.
func newZap(log *slog.Logger) *zap.Logger { return zap.New(core{log}) }

type core struct{ log *slog.Logger }

var closing = []string{"setting up serving from embedded etcd failed."}

func levelOf(entry zapcore.Entry) slog.Level {
	if entry.Level < zapcore.ErrorLevel || slices.Contains(closing, entry.Message) {
		return slog.LevelDebug
	}
	return slog.LevelError
}

func (c core) Enabled(level zapcore.Level) bool {
	return level >= zapcore.InfoLevel && c.log.Enabled(context.Background(), levelOf(zapcore.Entry{Level: level}))
}

func (c core) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

func (c core) With(fields []zapcore.Field) zapcore.Core {
	return core{slog.New(c.log.Handler().WithAttrs(attributes(fields)))}
}

func (c core) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	c.log.LogAttrs(context.Background(), levelOf(entry), entry.Message, attributes(fields)...)
	return nil
}

func (core) Sync() error { return nil }

func attributes(fields []zapcore.Field) (attrs []slog.Attr) {
	values := zapcore.NewMapObjectEncoder()
	for _, f := range fields {
		f.AddTo(values)
		attrs = append(attrs, slog.Any(f.Key, values.Fields[f.Key]))
	}
	return attrs
}
