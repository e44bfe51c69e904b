package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

const (
	// rtaNexthopID is RTA_NH_ID, the attribute by which a route names a nexthop object.
	rtaNexthopID = 30
	// anyClientPort stands for the port from which the active end of an LDP session connects.
	anyClientPort = 49152
	// networkControl is the type of service that LDP sends with: DSCP CS6.
	networkControl = 0xC0
)

// flow is what the kernel's policy rules can see of a packet.
type flow struct {
	to netip.Addr
	// The other fields are zero for a plain lookup, like that of `ip route get`.
	from             netip.Addr
	fromPort, toPort uint16 // of TCP
}

// sessionFlow returns the flow of our side of an LDP session. The end with the higher address connects (RFC 5036 §2.5.2).
func sessionFlow(from, to netip.Addr) flow {
	if to.Less(from) {
		return flow{from: from, to: to, fromPort: anyClientPort, toPort: ldp.Port}
	}
	return flow{from: from, to: to, fromPort: ldp.Port, toPort: anyClientPort}
}

// ipRoute is the kernel's route for a flow.
type ipRoute struct {
	flow
	prefix netip.Prefix
	hops   []nextHop
	err    error // why there are no hops
}

func (r *ipRoute) isLabelled() bool {
	return slices.ContainsFunc(r.hops, func(next nextHop) bool { return len(next.labels) > 0 })
}

func (r *ipRoute) isOnLink() bool {
	return slices.ContainsFunc(r.hops, func(next nextHop) bool { return next.gateway == r.to })
}

var errNoRoute = errors.New("no route")

// ipRouting asks the kernel how it routes IP packets. One goroutine uses it at a time.
type ipRouting struct {
	socket *socket
	vrf    int // the index of the VRF that this process's sockets are bound to, or zero
}

// lookUp returns the route that the kernel's rules and tables give to a flow.
func (r ipRouting) lookUp(f flow) ipRoute {
	route, err := r.read(f)
	// A routing daemon may move the route to a new nexthop object, and delete the old one, between two of our requests.
	for attempt := 1; errors.Is(err, unix.ENOENT) && attempt < dumpAttempts; attempt++ {
		route, err = r.read(f)
	}
	switch {
	case meansNoRoute(err):
		return ipRoute{flow: f, err: fmt.Errorf("%w to %s", errNoRoute, f.to)}
	case err != nil:
		return ipRoute{flow: f, err: fmt.Errorf("look up the route to %s: %w", f.to, err)}
	case route.kind != unix.RTN_UNICAST:
		return ipRoute{flow: f, err: fmt.Errorf("%s is a local or broadcast address", f.to)}
	case len(route.hops) == 0:
		return ipRoute{flow: f, err: fmt.Errorf("the route to %s has no next hop", f.to)}
	}
	prefix := netip.PrefixFrom(f.to, route.prefixLength).Masked()
	for i := range route.hops {
		next := &route.hops[i]
		if !next.gateway.IsValid() {
			next.gateway = f.to
		}
		next.needsEcho = len(next.labels) > 0 && !prefix.IsSingleIP()
	}
	return ipRoute{flow: f, prefix: prefix, hops: route.hops}
}

// meansNoRoute also knows the errors that unreachable, blackhole and prohibit routes and rules give.
func meansNoRoute(err error) bool {
	return errors.Is(err, unix.ENETUNREACH) || errors.Is(err, unix.EHOSTUNREACH) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EACCES)
}

// read returns a flow's route, with the next hops of its nexthop object if it has one.
func (r ipRouting) read(f flow) (routeMessage, error) {
	route, err := r.get(f, unix.RTM_F_FIB_MATCH, r.sentByUs())
	if errors.Is(err, unix.ENETUNREACH) && f.from.IsValid() && !r.isLocal(f.from) {
		route, err = r.getForAbsentSource(f)
	}
	if err == nil && route.object != 0 {
		route.hops, err = r.readObject(route.object)
	}
	return route, err
}

// getForAbsentSource serves a cluster's follower, which lacks the router ID. The kernel will not route a packet of its
// own from that address. But if IP forwarding is on, it routes one that arrives on lo, and the rules treat the two alike.
func (r ipRouting) getForAbsentSource(f flow) (routeMessage, error) {
	arrivesOn := nl.NewRtAttr(unix.RTA_IIF, nl.Uint32Attr(uint32(max(r.vrf, loopbackIndex))))
	route, err := r.get(f, unix.RTM_F_FIB_MATCH, arrivesOn)
	if err == nil {
		return route, nil
	}
	f.from = netip.Addr{}
	return r.get(f, unix.RTM_F_FIB_MATCH, r.sentByUs())
}

// sentByUs returns the attribute that puts a lookup in our VRF.
func (r ipRouting) sentByUs() *nl.RtAttr {
	return nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(r.vrf)))
}

func (r ipRouting) isLocal(address netip.Addr) bool {
	route, err := r.get(flow{to: address}, 0, r.sentByUs())
	return err == nil && route.kind == unix.RTN_LOCAL
}

// sourceFor returns the flow's source if this machine has that address, and otherwise the one that the kernel would choose.
func (r ipRouting) sourceFor(f flow) netip.Addr {
	if r.isLocal(f.from) {
		return f.from
	}
	route, _ := r.get(flow{to: f.to}, 0, r.sentByUs()) // Without a route there is no source.
	return route.source
}

func (r ipRouting) get(f flow, flags uint32, device *nl.RtAttr) (route routeMessage, err error) {
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(family(f.to)), Dst_len: uint8(f.to.BitLen()), Flags: flags}}
	parts := []nl.NetlinkRequestData{header, nl.NewRtAttr(unix.RTA_DST, f.to.AsSlice()), device}
	if f.from.IsValid() {
		header.Src_len = uint8(f.from.BitLen())
		parts = append(parts, nl.NewRtAttr(unix.RTA_SRC, f.from.AsSlice()))
	}
	if f.toPort != 0 {
		header.Tos = networkControl
		parts = append(parts,
			nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_TCP}),
			nl.NewRtAttr(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, f.fromPort)),
			nl.NewRtAttr(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, f.toPort)))
	}
	err = r.socket.request(unix.RTM_GETROUTE, 0, func(body []byte) { route = parseIPRoute(body) }, parts...)
	return route, err
}

// readObject returns the next hops of a nexthop object. With net.ipv4.nexthop_compat_mode=0, its routes do not repeat them.
func (r ipRouting) readObject(id uint32) ([]nextHop, error) {
	object, err := r.getObject(id)
	if err != nil {
		return nil, err
	}
	if len(object.members) == 0 {
		return []nextHop{object.hop}, nil
	}
	hops := make([]nextHop, len(object.members))
	for i, memberID := range object.members {
		member, err := r.getObject(memberID) // The kernel allows no group within a group.
		if err != nil {
			return nil, err
		}
		hops[i] = member.hop
	}
	return hops, nil
}

func (r ipRouting) getObject(id uint32) (object nexthopObject, err error) {
	err = r.socket.request(unix.RTM_GETNEXTHOP, 0, func(body []byte) { object = parseNexthopObject(body) },
		zeroHeader(unix.SizeofNhmsg), nl.NewRtAttr(unix.NHA_ID, nl.Uint32Attr(id)))
	if err != nil {
		return object, fmt.Errorf("nexthop %d: %w", id, err)
	}
	return object, nil
}

// routeMessage is the kernel's answer to a lookup. The netlink library's decoder leaves nexthop objects out.
type routeMessage struct {
	kind         uint8 // such as RTN_UNICAST
	prefixLength int
	source       netip.Addr
	object       uint32 // the ID of its nexthop object, or zero
	hops         []nextHop
}

func parseIPRoute(body []byte) routeMessage {
	if len(body) < unix.SizeofRtMsg {
		return routeMessage{}
	}
	header := nl.DeserializeRtMsg(body)
	found := parseAttributes(body[unix.SizeofRtMsg:])
	route := routeMessage{
		kind: header.Type, prefixLength: int(header.Dst_len), source: toAddr(found[unix.RTA_PREFSRC]), object: found.word(rtaNexthopID, 0),
	}
	if index := found.word(unix.RTA_OIF, 0); index != 0 {
		route.hops = []nextHop{routeHop(index, header.Flags, found)}
	}
	route.hops = append(route.hops, parseMultipath(found[unix.RTA_MULTIPATH])...)
	return route
}

// parseMultipath reads a run of struct rtnexthop. Each has its length, flags, a weight and an interface, and then attributes.
func parseMultipath(b []byte) (hops []nextHop) {
	for len(b) >= unix.SizeofRtNexthop {
		length := int(native.Uint16(b))
		if length < unix.SizeofRtNexthop || length > len(b) {
			break
		}
		hops = append(hops, routeHop(native.Uint32(b[4:]), uint32(b[2]), parseAttributes(b[unix.SizeofRtNexthop:length])))
		b = b[length:]
	}
	return hops
}

func routeHop(index, flags uint32, found attributes) nextHop {
	next := nextHop{
		hopKey: hopKey{int(index), toAddr(found[unix.RTA_GATEWAY])},
		labels: encapLabels(found[unix.RTA_ENCAP_TYPE], found[unix.RTA_ENCAP]),
		dead:   flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) != 0,
	}
	// RTA_VIA is a gateway of another family than the route's (RFC 8950), after that family's number.
	if via := found[unix.RTA_VIA]; len(via) > 2 {
		next.gateway = toAddr(via[2:])
	}
	return next
}

// nexthopObject is a single next hop, or a group of other objects.
type nexthopObject struct {
	hop     nextHop
	members []uint32
}

func parseNexthopObject(body []byte) (object nexthopObject) {
	if len(body) < unix.SizeofNhmsg {
		return object
	}
	found := parseAttributes(body[unix.SizeofNhmsg:])
	// No next hop here is dead, because the kernel deletes an object whose link goes down.
	object.hop = nextHop{
		hopKey: hopKey{int(found.word(unix.NHA_OIF, 0)), toAddr(found[unix.NHA_GATEWAY])},
		labels: encapLabels(found[unix.NHA_ENCAP_TYPE], found[unix.NHA_ENCAP]),
	}
	for group := found[unix.NHA_GROUP]; len(group) >= unix.SizeofNexthopGrp; group = group[unix.SizeofNexthopGrp:] {
		object.members = append(object.members, native.Uint32(group))
	}
	return object
}

// encapLabels returns the labels of a next hop's encapsulation, outermost first. Only MPLS has any.
func encapLabels(kind, encap []byte) (labels []pw.Label) {
	if len(kind) < 2 || native.Uint16(kind) != unix.LWTUNNEL_ENCAP_MPLS {
		return nil
	}
	for stack := parseAttributes(encap)[unix.MPLS_IPTUNNEL_DST]; len(stack) >= 4; stack = stack[4:] {
		labels = append(labels, pw.Label(binary.BigEndian.Uint32(stack)>>labelShift))
	}
	return labels
}
