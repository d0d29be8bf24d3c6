package compat

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/optcommit/optcommit/internal/wire"
)

// Each line has a message's name, its bytes, and what they mean as JSON. A field that
// is a message is empty there, since that one has a line of its own.
func TestMessagesOfVersion2KeepTheirBytes(t *testing.T) {
	text, err := os.ReadFile("testdata/wire2.txt")
	must(t, err)
	if len(text) == 0 {
		t.Fatal("there is no message")
	}
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(line, " ", 3)
		kind, err := protoregistry.GlobalTypes.FindMessageByName(protoreflect.FullName("optcommit.v1." + fields[0]))
		must(t, err)
		raw, err := hex.DecodeString(fields[1])
		must(t, err)
		got, want := kind.New().Interface(), kind.New().Interface()
		must(t, protojson.Unmarshal([]byte(fields[2]), want))
		var written []byte
		if fast, ok := got.(wire.Message); ok {
			must(t, fast.UnmarshalVTUnsafe(raw))
			written = wire.Append(nil, want.(wire.Message))
		} else {
			must(t, proto.Unmarshal(raw, got))
			written, err = proto.Marshal(want)
			must(t, err)
		}
		if !proto.Equal(got, want) || string(written) != string(raw) {
			t.Errorf("%s is read as {%v}, and written as %x; want %s", fields[0], got, written, line)
		}
	}
}
