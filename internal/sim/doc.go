// Package sim runs many PEs' real state machines and the real LDP codec in
// simulated time. It holds only tests: scripts that read like the
// specifications, seeded random networks, and messages in any order.
package sim
