// Package doctor examines a home, its application and its node, and changes none of them.
package doctor

import (
	"context"
	"fmt"
	"io"
	"time"

	cfg "github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/types"

	"github.com/linsbft/linsbft/internal/home"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// patience bounds each question to the application, the node or a peer.
const patience = 5 * time.Second

// exam gathers what is known, and prints findings as they come.
type exam struct {
	conf     *cfg.Config
	out      io.Writer
	running  bool
	problems int

	genesis *home.Genesis
	// validators is the running node's set, or else the genesis file's.
	validators []*types.Validator
	// wanted is what this node asks of the next epoch.
	wanted    pb.Rules
	committee *committee
	// appHeight is -1 if the application did not answer.
	appHeight int64
}

// Run prints a report. It returns an error if there is a problem, but not for a warning.
// certificates is the form that the node asks for, and running makes it a problem if no node answers.
func Run(ctx context.Context, conf *cfg.Config, certificates string, running bool, out io.Writer) error {
	e := &exam{conf: conf, running: running, out: out, appHeight: -1}
	if e.checkGenesis() {
		e.checkSettings(certificates)
		e.checkKeys()
		e.checkApplication(ctx)
		e.checkNode(ctx)
		e.checkStake()
		e.checkWayBack()
	}
	if e.problems > 0 {
		return fmt.Errorf("problems found: %d", e.problems)
	}
	return nil
}

func (e *exam) say(level, format string, args ...any) {
	fmt.Fprintf(e.out, "%-8s %s\n", level, fmt.Sprintf(format, args...))
}

func (e *exam) fine(format string, args ...any) { e.say("ok", format, args...) }
func (e *exam) warn(format string, args ...any) { e.say("warning", format, args...) }

func (e *exam) problem(format string, args ...any) {
	e.problems++
	e.say("PROBLEM", format, args...)
}
