// Package checksum computes the checksum of IP, ICMP and UDP.
package checksum

// Internet is the Internet checksum of b (RFC 1071), added to a partial sum.
func Internet(b []byte, sum uint32) uint16 {
	for i, octet := range b {
		sum += uint32(octet) << (8 - i%2*8)
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}
