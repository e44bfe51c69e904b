package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/netip"

	"github.com/hashicorp/raft"
)

var errRestored = errors.New("a backup was restored")

// Backup writes every committed record. Only the leader can, so that a backup
// is never stale. The records are not encrypted.
func (c *Cluster) Backup(ctx context.Context, w io.Writer) error {
	t, err := c.currentTerm(ctx)
	if err != nil {
		return err
	}
	if err := t.Verify(ctx); err != nil {
		return err
	}
	// Take the records before the formats, so that no record is newer than the backup says.
	records := c.fsm.view()
	stream := newStreamWriter(w, backupMagic, c.routerID.AsSlice(), c.fsm.formatsInUse())
	stream.records(records)
	return stream.close()
}

// Restore replaces every record with a backup's, on the leader. The backup is
// checked whole first. It ends the Term, and the next one has the new records.
// The membership stays as it is. It refuses records that a member cannot read.
func (c *Cluster) Restore(ctx context.Context, r io.Reader) error {
	b, format, err := readBackup(r, c.routerID)
	if err != nil {
		return fmt.Errorf("cannot use the backup: %w", err)
	}
	// The records go through the log, because Raft's own Restore panics when the disk fails.
	return c.withTerm(ctx, func(t *Term) error {
		if err := c.checkRecordFormat(format); err != nil {
			return fmt.Errorf("cannot use the backup: %w", err)
		}
		defer t.end(errRestored)
		return t.closeQueue(ctx, b)
	})
}

// readBackup returns a backup's records, and their format.
func readBackup(r io.Reader, routerID netip.Addr) (*batch, Format, error) {
	b := newBatch(entryReplace)
	inUse := firstRelease
	err := readStream(r, backupMagic, func(kind blockKind, body []byte) (err error) {
		switch kind {
		case blockFormats:
			inUse, err = decodeFormats(body)
		case blockHeader:
			if id, _ := netip.AddrFromSlice(body); id != routerID {
				return fmt.Errorf("it is of router ID %s, not %s", id, routerID)
			}
		case blockRecords:
			for c := range changesIn(body) {
				b.add(c.Key, c.Value)
			}
			if b.size > maxQueued {
				return fmt.Errorf("it is over the limit of %d MiB", maxQueued>>20)
			}
		default:
			return unexpectedBlock(kind)
		}
		return err
	})
	return b, inUse.Records, err
}

// Recover makes a stopped member's directory a cluster of one, for when a
// quorum is lost for good. It keeps all that this member has stored, committed
// or not. The old members are refused until they join with empty directories.
func Recover(dir string) error {
	d, err := lockDir(dir)
	if err == nil {
		err = errors.Join(d.recover(), d.close())
	}
	if err != nil {
		return fmt.Errorf("data directory %s: %w", dir, err)
	}
	return nil
}

func (d *dataDir) recover() error {
	errEmpty := errors.New("it holds nothing to recover")
	id, err := d.readIdentity()
	if err != nil {
		return err
	}
	if id.Cluster == "" {
		return errEmpty
	}
	f := newFSM()
	conf := raft.DefaultConfig()
	conf.Logger = raftLogger(slog.New(slog.DiscardHandler))
	// Recovery copies the records without looking into them, so any format of records will do.
	reads := formats{Cluster: latestFormat, Records: math.MaxUint8}
	if err := d.load(f, reads, conf.Logger); err != nil {
		return err
	}
	if last, err := d.store.LastIndex(); err == nil && last == 0 && f.Index == 0 {
		return errEmpty
	}
	// Write the new identity before the new configuration. A crash between the two
	// then leaves a member that cannot lead until it is recovered again. In the other
	// order, it would lead under the old cluster ID, and the old members would follow it.
	id.Cluster = randomID()
	id.Member = raft.ServerID(randomID())
	id.Origin = joined
	if err := d.writeIdentity(id); err != nil {
		return err
	}
	conf.LocalID = id.Member
	self := endpoint{id: id.Member, name: id.Name}.server()
	_, offline := raft.NewInmemTransport(self.Address)
	return raft.RecoverCluster(conf, f, d.store, d.store, d.snapshots, offline, raft.Configuration{Servers: []raft.Server{self}})
}
