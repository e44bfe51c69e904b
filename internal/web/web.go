// Package web is the daemon's read-only face on a TCP port: Prometheus metrics,
// health, readiness and the status page. See docs/monitoring.md.
package web
