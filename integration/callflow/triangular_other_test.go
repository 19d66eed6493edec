//go:build !linux

package callflow

func init() { Register("7.6.1.3", func(r *Run) { r.Skip("triangular downloads need Linux") }) }
