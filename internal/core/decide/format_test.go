package decide

import (
	"bytes"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/optcommit/optcommit/internal/core/txn"
)

// madeState2 is the script after which testdata/v2.state was written. It sets every field that
// version 2 has added. Snapshots hold such bytes, so never change the file to make a test pass.
const madeState2 = `new
early a10 x
early a10 p
commit a10 pq
early d10 p read
leap 1000
settle a10 commit
vote l1010 r rs lends
early b1010 p lends after=l1010.r
vote c1010 q pq last`

func TestStateOfVersion2StaysReadable(t *testing.T) {
	frozen, err := os.ReadFile("testdata/v2.state")
	if err != nil {
		t.Fatal(err)
	}
	m, err := Restore(bytes.NewReader(frozen))
	if err != nil {
		t.Fatal(err)
	}
	s := new(script)
	for line := range strings.Lines(madeState2) {
		words := strings.Fields(line)
		s.run(words[0], words[1:])
	}
	if !bytes.Equal(image(m), image(s.decided)) {
		t.Fatalf("the file is read as\n%x\nand its script gives\n%x", image(m), image(s.decided))
	}

	p, lender := parseList("p")[0], []txn.Ref{{Txn: parseTxn("l1010"), Nonce: 'r'}}
	working, doubted := m.open[parseTxn("b1010")], m.inDoubt[parseTxn("d10")]
	for what, pair := range map[string][2]any{
		"the ruling":              {describe(m.Answer(parseTxn("a10"))), "committed by an operator, for pq"},
		"the early vote":          {working.early, []earlyVote{{p, true, true, lender}}},
		"working":                 {working.working, true},
		"the early vote in doubt": {doubted.early, []earlyVote{{p, false, false, nil}}},
		"the initiator":           {m.open[parseTxn("c1010")].initiator, txn.Process('i')},
	} {
		if !reflect.DeepEqual(pair[0], pair[1]) {
			t.Errorf("%s: got %+v, want %+v", what, pair[0], pair[1])
		}
	}
}
