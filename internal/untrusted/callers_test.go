package untrusted

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

// unbounded lists, by package, each call that decodes protobuf without being weighed.
var unbounded = []string{
	// The decoder itself.
	"internal/untrusted: into.Unmarshal",

	// The node's own files.
	"internal/driver/archive: stored.Unmarshal",
	"internal/driver/origin: mark.Unmarshal",
	"internal/driver/swap/cometwal: decoded.Unmarshal",
	"internal/driver/swap/cometwal: protoio.UnmarshalDelimited",
	"internal/driver/swap/cometwal: record.Unmarshal",
	"internal/home: settings.Unmarshal",
	"node/internal/engine/votelog: content.Unmarshal",
	"node/internal/index: tx.Unmarshal",
	"node/internal/store: file.Unmarshal",
	"node/internal/store: into.Unmarshal",
	"node/internal/store: merged.Unmarshal",
	"node/portable: response.Unmarshal",

	// One field of bytes, which it has just encoded.
	"crypto: wrapped.Unmarshal",

	// Messages of bounded length that hold no list.
	"consensus: delegated.Unmarshal",
	"internal/guardian: protoio.NewDelimitedReader",

	// A member's signed DKG messages, of at most crypto.MaxContributionBytes. Only a verdict holds
	// a list. Package crypto lies below this one.
	"crypto: envelope.Unmarshal",
	"crypto: message.Unmarshal",
	"crypto: verdict.Unmarshal",
}

var decoders = regexp.MustCompile(`^((XXX_)?Unmarshal(Any|Delimited|Merge)?|NewDelimitedReader)$`)

// decodingIn lists the uses of a decoder in production code. JSON has limits of its own.
func decodingIn(t *testing.T, tree fs.FS) (uses []string) {
	require.NoError(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "build", "test", "testdata", "tools"}, entry.Name()):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") || strings.HasSuffix(name, ".pb.go"):
			return nil
		}
		source, err := fs.ReadFile(tree, name)
		require.NoError(t, err)
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.SkipObjectResolution)
		require.NoError(t, err)
		for node := range ast.Preorder(file) {
			if use, ok := node.(*ast.SelectorExpr); ok && decoders.MatchString(use.Sel.Name) && !strings.HasSuffix(types.ExprString(use.X), "json") {
				uses = append(uses, path.Dir(name)+": "+types.ExprString(use))
			}
		}
		return nil
	}))
	slices.Sort(uses)
	return slices.Compact(uses)
}

func TestNothingElseDecodesUnweighed(t *testing.T) {
	require.ElementsMatch(t, unbounded, decodingIn(t, os.DirFS("../..")),
		"decode what a peer or a server sent with package limits, and list here only what reads the node's own data")
}

func TestAnUnweighedCallIsFound(t *testing.T) {
	source := []byte("package p; func f() { json.Unmarshal(b, &v); packet.Unmarshal(b); g(proto.Unmarshal) }")
	require.Equal(t, []string{"p: packet.Unmarshal", "p: proto.Unmarshal"},
		decodingIn(t, fstest.MapFS{"p/p.go": {Data: source}, "q/q_test.go": {Data: source}}))
}
