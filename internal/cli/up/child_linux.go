package up

import "syscall"

// dieWithParent keeps children from holding the ports and the data after up was killed.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
