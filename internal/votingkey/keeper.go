package votingkey

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/privval"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/internal/guardian"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

const (
	// Lifetime is how long a new voting key is good for.
	Lifetime = 30 * 24 * time.Hour
	// A key is replaced with between a third and half of its life left, so that validators who began together do not renew together.
	leastLeft, mostLeft = Lifetime / 3, Lifetime / 2

	stepInterval   = 250 * time.Millisecond
	repeatInterval = 5 * time.Second
	warnInterval   = time.Minute
	// A signer that hangs up on a request is of no use until it dials again, so asking slows down.
	firstRetry, lastRetry = time.Second, 30 * time.Second
	// A slot is given up after so many failed requests, since one may be a passing fault, and after
	// time enough to hear the offer of another node that got it.
	slotTries    = 3
	slotPatience = 3 * repeatInterval
)

// Guardian is the remote signer's side of a [Keeper].
type Guardian interface {
	Authorise(chainID string, proposal *cmtproto.Proposal) error
	Permit(precommits bool)
	LastSigned() privval.FilePVLastSignState
}

// Config is what a keeper works with.
type Config struct {
	Ring     *Ring
	Book     *Book
	Guardian Guardian
	// TakeOver lets this node replace a voting key that it does not hold.
	TakeOver bool
	// Executed returns the latest executed height, and a channel that closes at the next.
	Executed   func() (int64, <-chan struct{})
	CatchingUp func() bool
	// Barred reports that the node would not vote even with a key, and so must leave that to another.
	Barred func() bool
	// Offer tells the peers of an offer, and Rekeyed the network of another key in force. Neither blocks.
	Offer   func(*pb.VotingKeyOffer)
	Rekeyed func() error
	Logger  log.Logger
}

// Keeper sees to it that the node has a voting key in force. It is not safe for concurrent use.
type Keeper struct {
	cfg Config
	// epoch is the one that the rest is about.
	epoch *consensus.Epoch
	// key is the ring's key that the epoch accepts, and offer the one that it would take next. Each may be nil.
	key   *signer
	offer *pb.VotingKey

	// held is the chain's key or slot. refusals counts the failed requests under it, and levelSince is when it came or the node last caught up.
	held       *pb.VotingKey
	refusals   int
	levelSince time.Time
	// levelAt is the executed height at that time.
	levelAt int64
	retryAt time.Time
	wait    time.Duration

	offeredAt, warnedAt time.Time
}

// NewKeeper returns a keeper.
func NewKeeper(config Config) *Keeper { return &Keeper{cfg: config} }

// Run takes steps until ctx ends. It takes one as each block is executed, before the signer has signed for the next.
func (k *Keeper) Run(ctx context.Context) error {
	ticker := time.NewTicker(stepInterval)
	defer ticker.Stop()
	for {
		_, next := k.cfg.Executed()
		if err := k.Step(time.Now()); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-next:
		case <-k.cfg.Book.entered:
		case <-ticker.C:
		}
	}
}

// Step does what the book's epoch calls for. It may wait for the signer. An error is fatal.
func (k *Keeper) Step(now time.Time) error {
	epoch := k.cfg.Book.Epoch()
	if epoch != k.epoch {
		k.epoch, k.offeredAt = epoch, time.Time{}
		if epoch.Number() == 1 {
			k.cfg.Ring.setConfirmed(false)
		}
		if err := k.review(); err != nil {
			return err
		}
	}
	seat := epoch.Seat(k.cfg.Ring.owner.Address())
	if seat < 0 {
		return nil
	}
	executed, _ := k.cfg.Executed()
	if held := epoch.VotingKey(seat); k.held == nil || consensus.CompareVotingKeys(held, k.held) != 0 {
		k.held, k.levelSince, k.levelAt = held, now, executed
		k.refusals, k.retryAt, k.wait = 0, time.Time{}, 0
	}
	k.confirm(now, executed)
	if k.cfg.CatchingUp() {
		k.levelSince, k.levelAt = now, executed
		return nil
	}
	// Left on, two nodes would take the seat from each other. One that has just started may not know that its key is replaced.
	if k.key != nil && now.Sub(k.levelSince) >= slotPatience && executed > k.levelAt+maxLag {
		k.cfg.TakeOver = false
	}
	if epoch.Version() == consensus.Version {
		k.warn(now, "Not voting until the chain is in protocol version 2, which a remote signer needs")
		return nil
	}
	if err := k.obtain(now, seat, executed); err != nil {
		return err
	}
	k.announce(now, seat, executed)
	// Once the epoch has a block, no restart leads back into the last.
	if held := epoch.VotingKey(seat); k.key != nil && len(held.Key) > 0 && executed >= epoch.StartHeight() {
		return k.cfg.Ring.eraseBefore(held)
	}
	return nil
}

// review looks at the ring anew.
func (k *Keeper) review() error {
	ring := k.cfg.Ring
	k.key, k.offer = ring.accepted(k.epoch), nil
	if seat := k.epoch.Seat(ring.owner.Address()); seat >= 0 {
		executed, _ := k.cfg.Executed()
		for _, s := range slices.Backward(ring.list()) {
			// A key from a later height is left over from a chain that was reset.
			if s.authorised() && s.Public.Height <= max(executed, k.epoch.Opening().PayloadHeight) && k.epoch.CheckOffer(uint32(seat), s.Public) == nil {
				k.offer = s.Public
				break
			}
		}
	}
	k.cfg.Guardian.Permit(k.key != nil)
	if !ring.use(k.key) {
		return nil
	}
	if k.key != nil {
		k.cfg.Logger.Info("A voting key is in force", "expiry", time.Unix(0, k.key.public.Expiry).UTC())
	}
	return k.cfg.Rekeyed()
}

// confirm lets a stored key vote on the first block after an origin only if the signer still grants it. Since
// it first did, CometBFT may have run again and precommitted there, and only the signer knows of that lock.
func (k *Keeper) confirm(now time.Time, executed int64) {
	if k.key == nil || k.cfg.Ring.isConfirmed() {
		return
	}
	origin := k.epoch.Opening().PayloadHeight
	if k.epoch.Number() > 1 || executed > origin || k.cfg.Guardian.LastSigned().Height > origin || k.ask(now, k.key.public) != nil {
		k.cfg.Ring.setConfirmed(true)
	}
}

// obtain has a key authorised, if one is wanted.
func (k *Keeper) obtain(now time.Time, seat int, executed int64) error {
	held := k.epoch.VotingKey(seat)
	isSlot := len(held.Key) == 0
	next := &pb.VotingKey{Height: executed, Round: consensus.SlotRound + 1}
	switch {
	case k.offer != nil:
		return nil
	case k.key != nil:
		if !renewalDue(now, k.key.public) {
			return nil
		}
	case k.cfg.Barred():
		return nil
	case k.cfg.Book.Offered(k.epoch, k.cfg.Ring.owner.Address()) != nil:
		k.warn(now, "Not voting: another node has offered a voting key for this validator")
		return nil
	// Any later authorisation spoils the slot, and a chain that has not moved may be waiting for this member.
	case isSlot && (k.refusals < slotTries || now.Sub(k.levelSince) < slotPatience || executed <= held.Height):
		next = &pb.VotingKey{Height: held.Height, Round: consensus.SlotRound}
	case !isSlot && !k.cfg.TakeOver:
		k.warn(now, "Not voting: the chain holds a voting key for this validator that this node lacks. "+
			"Restore voting_keys.json, or start once with --resume-voting to replace the key")
		return nil
	}
	if next.Round != consensus.SlotRound && (executed < k.epoch.Opening().PayloadHeight || consensus.CompareVotingKeys(next, held) <= 0) {
		return nil
	}
	return k.authorise(now, next)
}

func renewalDue(now time.Time, key *pb.VotingKey) bool {
	left := leastLeft + time.Duration(binary.BigEndian.Uint64(key.Key)%uint64(mostLeft-leastLeft))
	return now.Add(left).UnixNano() >= key.Expiry
}

func (k *Keeper) authorise(now time.Time, place *pb.VotingKey) error {
	if now.Before(k.retryAt) {
		return nil
	}
	if signed := k.cfg.Guardian.LastSigned().Height; signed > place.Height {
		k.refusals = slotTries
		if k.key == nil && place.Round != consensus.SlotRound {
			k.warn(now, fmt.Sprintf("Not voting until the chain reaches height %d, which priv_validator_state.json says is signed", signed))
		}
		return nil
	}
	place.Time = now.UnixNano()
	place.Expiry = max(place.Time, k.epoch.Opening().Time) + int64(Lifetime)
	draft, err := k.cfg.Ring.draft(place)
	if err != nil {
		return err
	}
	if draft.authorised() { // and yet of no use, so it has expired
		k.refusals = slotTries
		return nil
	}
	granted := *draft
	if granted.Public = k.ask(now, draft.Public); granted.Public == nil {
		return nil
	}
	if err := k.cfg.Ring.change(&granted, func(*secret) bool { return false }); err != nil {
		return err
	}
	k.cfg.Ring.setConfirmed(true)
	k.offeredAt = time.Time{}
	return k.review()
}

// ask returns the key with the signer's authorisation, or nil.
func (k *Keeper) ask(now time.Time, key *pb.VotingKey) *pb.VotingKey {
	if now.Before(k.retryAt) {
		return nil
	}
	proposal := consensus.Authorisation(k.cfg.Ring.chainID, key)
	err := k.cfg.Guardian.Authorise(k.cfg.Ring.chainID, proposal)
	switch {
	case err == nil:
		k.wait = 0
		granted := *key
		granted.Time, granted.Signature = proposal.Timestamp.UnixNano(), proposal.Signature
		return &granted
	case errors.Is(err, guardian.ErrUnavailable) && !errors.Is(err, guardian.ErrFailed), errors.Is(err, guardian.ErrPassed):
		return nil // it was not asked
	}
	k.refusals++
	k.wait = min(max(2*k.wait, firstRetry), lastRetry)
	k.retryAt = now.Add(k.wait)
	k.cfg.Logger.Error("The signer did not authorise a voting key. If it has signed at a later height, as after a swap in the middle of one, "+
		"this node votes only once the others have made more blocks", "height", key.Height, "err", err)
	return nil
}

// announce repeats the offer until the epoch closes, since a peer may not have been ready for it.
func (k *Keeper) announce(now time.Time, seat int, executed int64) {
	if k.offer == nil || now.Sub(k.offeredAt) < repeatInterval {
		return
	}
	if k.offeredAt.IsZero() && k.key == nil {
		k.cfg.Logger.Info("Offered a new voting key. This node votes from the next epoch on")
	}
	k.offeredAt = now
	offer := &pb.VotingKeyOffer{Epoch: k.epoch.Number(), Seat: uint32(seat), Key: k.offer}
	if _, err := k.cfg.Book.Take(offer, executed, now); err == nil {
		k.cfg.Offer(offer)
	}
}

func (k *Keeper) warn(now time.Time, text string) {
	if now.Sub(k.warnedAt) >= warnInterval {
		k.warnedAt = now
		k.cfg.Logger.Error(text)
	}
}
