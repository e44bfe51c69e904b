package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
)

// Run lets a program use a lab as a test does. It calls f, cleans up after it and
// returns its failures. After a failure, the daemons' logs go to log.
func Run(ctx context.Context, log io.Writer, f func(T)) error {
	r := &runner{ctx: ctx, log: log}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			for _, cleanup := range slices.Backward(r.cleanups) {
				cleanup()
			}
		}()
		f(r)
	}()
	<-done
	return r.err
}

type runner struct {
	ctx      context.Context
	log      io.Writer
	cleanups []func()
	err      error
}

func (r *runner) Helper()                  {}
func (r *runner) Context() context.Context { return r.ctx }
func (r *runner) Cleanup(f func())         { r.cleanups = append(r.cleanups, f) }

// Failed is false after an interruption, so that Ctrl-C does not print the daemons' logs.
func (r *runner) Failed() bool { return r.err != nil && r.ctx.Err() == nil }

func (r *runner) Logf(format string, args ...any) { fmt.Fprintf(r.log, format+"\n", args...) }

func (r *runner) Errorf(format string, args ...any) {
	r.err = errors.Join(r.err, fmt.Errorf(format, args...))
}

func (r *runner) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}
