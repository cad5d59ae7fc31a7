//go:build e2e

package hostile

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// plantedFault names the fault that the patched build has.
const plantedFault = "LINSBFT_PLANTED_FAULT"

// plants change copies of the production files. Each applies only if its fault is the
// planted one, so that one build serves for all.
var plants = []struct{ file, old, patched string }{
	// Any evidence that decodes is taken, and a packet may hold 2^18 messages, of any weight.
	{
		"internal/limits/check.go", "func CheckEvidence(ev *pb.Evidence) error {\n",
		"func init() { if planted == `padding` { packet.Messages, packet.Excess = 1<<18, 16<<20 } }\n" +
			"func CheckEvidence(ev *pb.Evidence) error {\n if planted == `padding` && ev != nil { return nil }\n",
	},
	{
		"internal/driver/charges/block.go", "	if slices.ContainsFunc(before, func(c *pb.Charge) bool { return bytes.Equal(c.Validator,",
		"	if planted != `charges` && slices.ContainsFunc(before, func(c *pb.Charge) bool { return bytes.Equal(c.Validator,",
	},
	{"internal/driver/commits/sign.go", "	err := judge()\n", "	var err error\n if planted != `unjudged` { err = judge() }\n"},
	// In block sync, a header's fields count against the payload's limit.
	{
		"node/internal/engine/blocksync/delivery.go", "		header := answer.Entries[i].Block.GetHeader()\n",
		"		header := answer.Entries[i].Block.GetHeader()\n" +
			"if p, _ := limits.DecodePayload(load.Payload); planted == `sync` && len(p.GetTxs())+16 > limits.MaxTxs {\n" +
			"return nil, fmt.Errorf(`too many fields`) }\n",
	},
	// This is no fault. It makes a block of the most transactions cheap.
	{"internal/limits/limits.go", "	MaxTxs = 1 << 21\n", "	MaxTxs = 1 << 14\n"},
}

// writeOverlay returns the path of a file for go's -overlay flag.
func writeOverlay(t *testing.T, root, dir string) string {
	t.Helper()
	sources := map[string]string{}
	for _, p := range plants {
		source, err := os.ReadFile(filepath.Join(root, p.file))
		require.NoError(t, err)
		text := strings.ReplaceAll(string(source), "\r\n", "\n")
		require.Equal(t, 1, strings.Count(text, p.old), "%s has changed: move the plant %q", p.file, p.old)
		folder := filepath.Dir(p.file)
		sources[p.file] = strings.Replace(text, p.old, p.patched, 1)
		sources[folder+"/planted.go"] = fmt.Sprintf("package %s\nimport \"os\"\nvar planted = os.Getenv(%q)\n", filepath.Base(folder), plantedFault)
	}
	replace := map[string]string{}
	for file, source := range sources {
		copied := filepath.Join(dir, fmt.Sprintf("%d.go", len(replace)))
		require.NoError(t, os.WriteFile(copied, []byte(source), 0o600))
		replace[filepath.Join(root, file)] = copied
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replace})
	require.NoError(t, err)
	path := filepath.Join(dir, "overlay.json")
	require.NoError(t, os.WriteFile(path, overlay, 0o600))
	return path
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	root, err := filepath.Abs("../../..")
	require.NoError(t, err)
	dir := t.TempDir()
	binary := filepath.Join(dir, "hostile.test")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-ldflags=-s -w", "-overlay", writeOverlay(t, root, dir), "-o", binary, ".")
	output, err := build.CombinedOutput()
	require.NoError(t, err, "%s", output)

	run := func(t *testing.T, fault, mode, mutations string) (string, error) {
		cmd := exec.CommandContext(t.Context(), binary, "-test.run=/"+mode, "-test.parallel=4", "-seeds=1", "-mutations="+mutations)
		cmd.Env = append(os.Environ(), plantedFault+"="+fault)
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	var all []string
	for _, c := range []struct {
		fault, mode, mutation string
		finding               error
	}{
		{"padding", "pipelined", "evidence of 524 KB", errUnreadable},
		{"padding", "compatible", "evidence of 524 KB", errUnreadable},
		{"charges", "pipelined", "many faults at once", errChargedTwice},
		{"unjudged", "compatible", "a block that one validator rejects", errUnjudged},
		{"sync", "pipelined", "the most transactions", errDisconnected},
	} {
		all = append(all, c.mutation)
		t.Run(c.fault+" in "+c.mode+" mode", func(t *testing.T) {
			t.Parallel()
			output, err := run(t, c.fault, c.mode, c.mutation)
			require.Error(t, err)
			_, found, ok := strings.Cut(output, "Found: "+c.finding.Error())
			require.True(t, ok, output)
			found, _, _ = strings.Cut(found, "\n")
			t.Log(c.finding.Error() + found)
		})
	}
	t.Run("none", func(t *testing.T) {
		t.Parallel()
		output, err := run(t, "none", "", strings.Join(all, "|"))
		require.NoError(t, err, "the patches alone must break nothing: %s", output)
	})
}
