//go:build !linux

package up

import "syscall"

func dieWithParent() *syscall.SysProcAttr { return nil }
