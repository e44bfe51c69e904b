package config

import "github.com/mspw/mspw/internal/pw"

// Attachment returns the attachment circuit that the pseudowire serves.
// This is the only place that builds one from provisioning.
func (c Pseudowire) Attachment() pw.Attachment {
	return pw.Attachment{Interface: c.Interface, VLAN: c.VLAN}
}
