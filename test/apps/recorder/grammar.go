package recorder

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// Read decodes a record.
func Read(r io.Reader) ([]Call, error) {
	var calls []Call
	for decoder := json.NewDecoder(r); ; {
		var call Call
		if err := decoder.Decode(&call); errors.Is(err, io.EOF) {
			return calls, nil
		} else if err != nil {
			return nil, err
		}
		calls = append(calls, call)
	}
}

// Check checks calls against the grammar of ABCI 2.0:
//
//	run    = Info [InitChain] *height
//	height = *(PrepareProposal / ProcessProposal / ExtendVote / VerifyVoteExtension) FinalizeBlock Commit
//
// Each Info starts a run, and a crash may end one anywhere. Heights must follow
// on from Info's, and a height that is finalized again must have the same hash.
func Check(calls []Call) error {
	c := checker{decided: map[int64][]byte{}}
	for i, call := range calls {
		if err := c.step(call); err != nil {
			return fmt.Errorf("call %d, %s at height %d: %w", i, call.Method, call.Height, err)
		}
		c.last = call.Method
	}
	return nil
}

type checker struct {
	last string
	// height is the one being decided, or 0 while InitChain is due.
	height  int64
	decided map[int64][]byte
}

func (c *checker) step(call Call) error {
	switch {
	case call.Method == "Info":
		if c.height = call.Height; c.height > 0 {
			c.height++
		}
	case c.last == "":
		return errors.New("no handshake came first")
	case (call.Method == "InitChain") != (c.height == 0):
		return errors.New("InitChain belongs right after an Info of height 0")
	case call.Method == "InitChain":
		c.height = max(call.Height, 1)
	case (call.Method == "Commit") != (c.last == "FinalizeBlock"):
		return fmt.Errorf("it follows %s", c.last)
	case call.Method == "Commit":
		c.height++
	case call.Height != c.height:
		return fmt.Errorf("the application expects height %d", c.height)
	case call.Method == "FinalizeBlock":
		if earlier, again := c.decided[call.Height]; again && !bytes.Equal(earlier, call.Hash) {
			return fmt.Errorf("block %X was finalized there before", earlier)
		}
		c.decided[call.Height] = call.Hash
	}
	return nil
}
