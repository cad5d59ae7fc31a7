package crypto

import "slices"

const (
	// frugalAttempts is the number of attempts that take only a quorum of dealers,
	// where one cheat can force another. Later ones take all, and so outlast them.
	frugalAttempts = 2
	// patienceBlocks, plus half the dealers first invited, is the number of
	// blocks after which others are invited in case those stay silent.
	patienceBlocks = 8
	// lateInvitations is the number then invited with each block. A block has
	// room for more dealings than this.
	lateInvitations = 2
)

// roster says who may deal in a weighted attempt. Dealings are large and any
// quorum of dealers will do, so it invites the heaviest and as few as it can.
type roster struct {
	invited []bool
	// waiting lists the positions still to invite, the next first.
	waiting []int
	// patience is the number of blocks before the late invitations begin.
	patience int
}

func (a *attempt) frugal() bool { return a.weighted() && a.number < frugalAttempts }

// openRoster makes the first invitations. Members that have just posted a key
// come first, since the others may be down.
func (a *attempt) openRoster() {
	a.roster = roster{invited: make([]bool, len(a.seats))}
	for _, awaited := range []bool{true, false} {
		for position := range a.seats {
			if a.awaited[position] == awaited && !a.cheated[position] {
				a.roster.waiting = append(a.roster.waiting, position)
			}
		}
	}
	if a.frugal() {
		a.inviteQuorum()
		a.roster.patience = patienceBlocks + count(a.roster.invited)/2
	} else {
		a.roster.invite(len(a.seats))
	}
}

// extendRoster follows a block of the dealing phase, so many after it began.
func (a *attempt) extendRoster(blocks int) {
	a.inviteQuorum()
	if blocks >= a.roster.patience {
		a.roster.invite(lateInvitations)
	}
}

// inviteQuorum invites until a quorum has dealt or still may.
func (a *attempt) inviteQuorum() {
	missing := a.allotment.quorum()
	for position, invited := range a.roster.invited {
		if invited && (!a.heard[position] || a.dealings[position] != nil) {
			missing -= a.stake(position)
		}
	}
	for missing > 0 && len(a.roster.waiting) > 0 {
		missing -= a.stake(a.roster.waiting[0])
		a.roster.invite(1)
	}
}

func (r *roster) invite(number int) {
	number = min(number, len(r.waiting))
	for _, position := range r.waiting[:number] {
		r.invited[position] = true
	}
	r.waiting = slices.Delete(r.waiting, 0, number)
}

// quorumQualified reports whether the qualified dealers hold a stake quorum.
// [Allotment.Holds] relies on it.
func (a *attempt) quorumQualified() bool {
	var stake int64
	for _, dealt := range a.qualified() {
		stake += a.stake(dealt.dealer)
	}
	return stake >= a.allotment.quorum()
}
