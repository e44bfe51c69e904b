package config

import "slices"

// Equal reports whether every key has the same value in both, including the passwords.
func (p Peer) Equal(o Peer) bool {
	return p.Address == o.Address && p.Description == o.Description && p.AS == o.AS && p.Gateway == o.Gateway &&
		p.Bandwidth == o.Bandwidth && p.BFD == o.BFD && p.Echo == o.Echo && p.PasswordFile == o.PasswordFile && p.Password == o.Password &&
		p.MaxPseudowires == o.MaxPseudowires && slices.Equal(p.AllowTarget, o.AllowTarget) &&
		p.Via == o.Via && slices.Equal(p.TunnelLabels, o.TunnelLabels) && p.LDP == o.LDP &&
		p.HelloAddress == o.HelloAddress && p.LocalAddress == o.LocalAddress &&
		p.HelloInterval == o.HelloInterval && p.HelloHold == o.HelloHold && p.KeepAlive == o.KeepAlive &&
		p.BFDAddress == o.BFDAddress && p.BFDPasswordFile == o.BFDPasswordFile && p.BFDPassword == o.BFDPassword &&
		p.BFDAuth == o.BFDAuth && p.BFDKeyID == o.BFDKeyID
}

// Equal reports whether every key has the same value in both.
func (r Route) Equal(o Route) bool { return r.To == o.To && slices.Equal(r.Via, o.Via) }

// Equal reports whether every key has the same value in both.
func (p Pseudowire) Equal(o Pseudowire) bool {
	return p.Name == o.Name && p.Description == o.Description && p.Interface == o.Interface && p.VLAN == o.VLAN &&
		p.Type == o.Type && p.Signaling == o.Signaling && p.Remote == o.Remote && p.ID == o.ID && p.Disabled == o.Disabled &&
		p.AGI == o.AGI && p.SAII == o.SAII && p.TAII == o.TAII &&
		p.LocalLabel == o.LocalLabel && p.RemoteLabel == o.RemoteLabel &&
		p.Role == o.Role && p.TTL == o.TTL && p.Bandwidth == o.Bandwidth && p.ReverseBandwidth == o.ReverseBandwidth &&
		slices.Equal(p.ExplicitRoute, o.ExplicitRoute) &&
		p.Backup == o.Backup && p.BackupRemote == o.BackupRemote && p.BackupID == o.BackupID &&
		p.BackupTAII == o.BackupTAII && p.Revert == o.Revert && p.VCCVBFD == o.VCCVBFD &&
		p.MTU == o.MTU && p.IgnoreMTU == o.IgnoreMTU && p.ControlWord == o.ControlWord && p.Sequencing == o.Sequencing &&
		p.FlowLabel == o.FlowLabel && p.RequestVLAN == o.RequestVLAN && p.StatusTLV == o.StatusTLV &&
		p.PropagateFault == o.PropagateFault
}

// Equal reports whether every key has the same value in both.
func (s Switch) Equal(o Switch) bool { return s == o }
