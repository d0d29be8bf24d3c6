package raftstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/optcommit/optcommit/internal/base/boltfile"
)

const (
	witnessName = "raft.sum"
	version     = 1
)

// digest describes the BoltDB file after one of its write transactions.
type digest struct {
	write      uint64 // the transaction's number, which the meta page checksums
	count, sum uint64 // of the records, and of their checksums
}

func (d *digest) add(sum uint32)    { d.count++; d.sum += uint64(sum) }
func (d *digest) remove(sum uint32) { d.count--; d.sum -= uint64(sum) }

// The witness is a digest in a small file of its own: version (4 bytes), write,
// count and sum (8 each), and a checksum. It is rewritten after each write has
// been synced, and not synced itself. So it is never ahead of the BoltDB file,
// though a crash can leave it behind, or torn.

func (d digest) witness() []byte {
	b := binary.BigEndian.AppendUint32(nil, version)
	for _, n := range []uint64{d.write, d.count, d.sum} {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return boltfile.Seal([]byte(witnessName), b)
}

// readWitness returns the zero digest if there is none to be trusted.
func readWitness(path string) (digest, error) {
	sealed, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return digest{}, err
	}
	b, _ := boltfile.Unseal([]byte(witnessName), sealed)
	if len(b) >= 4 && binary.BigEndian.Uint32(b) != version {
		return digest{}, fmt.Errorf("the directory has format version %d, and this program reads version %d",
			binary.BigEndian.Uint32(b), version)
	}
	if len(b) != 4+3*8 {
		return digest{}, nil
	}
	return digest{binary.BigEndian.Uint64(b[4:]), binary.BigEndian.Uint64(b[12:]), binary.BigEndian.Uint64(b[20:])}, nil
}

// vouch compares what was found in the file with the witness.
func (witness digest) vouch(found digest) error {
	if found.write < witness.write {
		return fmt.Errorf("%w: the file ends at write %d, and has had %d", boltfile.ErrDamaged, found.write, witness.write)
	}
	if found.write == witness.write && found != witness {
		return fmt.Errorf("%w: the file's %d records do not match its digest of %d", boltfile.ErrDamaged, found.count,
			witness.count)
	}
	return nil
}
