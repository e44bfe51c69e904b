package node

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

// A list of MAC addresses is macListFormat:8, and then for each address:
//
//	length:8, interface name, TPID:16, VLAN:16, MAC:48
const (
	macListFormat = 1
	macEntrySize  = 10 // after the name
)

func encodeMACs(addresses []stitch.RemoteMAC) []byte {
	list := []byte{macListFormat}
	for _, a := range addresses {
		list = append(list, byte(len(a.Interface)))
		list = append(list, a.Interface...)
		list = binary.BigEndian.AppendUint16(list, a.TPID)
		list = binary.BigEndian.AppendUint16(list, uint16(a.VLAN))
		list = append(list, a.MAC[:]...)
	}
	return list
}

func decodeMACs(list []byte) (addresses []stitch.RemoteMAC, err error) {
	if len(list) == 0 || list[0] != macListFormat {
		return nil, fmt.Errorf("the list is not of format %d", macListFormat)
	}
	for rest := list[1:]; len(rest) > 0; {
		nameEnd := 1 + int(rest[0])
		if len(rest) < nameEnd+macEntrySize {
			return nil, errors.New("the list is cut short")
		}
		entry := rest[nameEnd:]
		addresses = append(addresses, stitch.RemoteMAC{
			Interface: string(rest[1:nameEnd]), TPID: binary.BigEndian.Uint16(entry),
			VLAN: pw.VLAN(binary.BigEndian.Uint16(entry[2:])), MAC: [6]byte(entry[4:]),
		})
		rest = entry[macEntrySize:]
	}
	return addresses, nil
}
