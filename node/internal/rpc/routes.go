package rpc

import (
	"errors"
	"fmt"

	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"

	"github.com/linsbft/linsbft/consensus"
	"github.com/linsbft/linsbft/crypto"
	"github.com/linsbft/linsbft/internal/rpcresult"
	"github.com/linsbft/linsbft/node/internal/engine/view"
	"github.com/linsbft/linsbft/node/internal/store"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
)

// attestationSearch bounds the search for a later block that confirms a result.
const attestationSearch = 256

func (s *Server) view() (*view.View, error) {
	if view := s.engine.View(); view != nil {
		return view, nil
	}
	return nil, errors.New("state sync is running")
}

func (s *Server) epoch(_ *rpctypes.Context, number *uint64) (*rpcresult.Epoch, error) {
	view, err := s.view()
	if err != nil {
		return nil, err
	}
	epoch, quorum, threshold := view.Epoch, view.Quorum, len(view.Certificate.GetThresholdSignature()) > 0
	if number != nil && *number != epoch.Number() {
		if epoch, err = view.Chain.Epoch(*number); err != nil || epoch == nil {
			return nil, errors.Join(fmt.Errorf("epoch %d is not stored; the current one is %d", *number, view.Epoch.Number()), err)
		}
		quorum, threshold = epoch.OpeningQuorum(), epoch.GroupKey() != nil
	}
	result := &rpcresult.Epoch{
		Epoch: epoch.Number(), StartHeight: epoch.StartHeight(), Quorum: fewestSeats(epoch, quorum),
		GroupKey: epoch.GroupKey(), Certificate: rpcresult.Form(threshold), Hash: consensus.HashHeader(epoch.Opening()),
		Origin: view.Origin.Height, OriginVersion: view.Origin.Version, Rules: rulesOf(epoch),
		TotalPower: quorum.Total(), NeededPower: quorum.Needed(),
	}
	if !epoch.Rules().ListedOnly {
		result.Threshold, result.KeyHolds = epoch.Shares().Threshold(), epoch.Shares().Holds(powersOf(epoch, quorum))
	}
	for seat, m := range epoch.Committee() {
		key, err := crypto.ParseConsensusKey(m.KeyType, m.Key)
		if err != nil {
			return nil, err
		}
		result.Committee = append(result.Committee, rpcresult.Member{
			Address: m.Address, PubKey: key, Power: m.Power, VotingPower: quorum.Power(seat), Shares: sharesOf(epoch, seat),
		})
	}
	result.Record, err = epoch.Record().Marshal()
	return result, err
}

func (s *Server) finalityProof(_ *rpctypes.Context, height *int64) (*rpcresult.FinalityProof, error) {
	view, err := s.view()
	if err != nil {
		return nil, err
	}
	latest := s.driver.Progress().Height
	if height == nil {
		height = &latest
	}
	switch {
	case *height > latest:
		return nil, fmt.Errorf("height %d must be less than or equal to the current blockchain height %d", *height, latest)
	case *height <= view.Origin.Height:
		return nil, fmt.Errorf("height %d has no finality proof: they start at %d", *height, view.Origin.Height+1)
	}
	carrier, err := view.Chain.Carrier(*height)
	if err != nil {
		return nil, fmt.Errorf("the proof of height %d: %w", *height, err)
	}
	final, err := view.Chain.Final(carrier)
	if err != nil {
		return nil, err
	}
	header, certificate := final.Proof.Header, final.Proof.Certificate
	result := &rpcresult.FinalityProof{
		Height: *height, Epoch: header.Epoch, ConsensusHeight: header.Height, PayloadHash: header.PayloadHash,
		Certificate: rpcresult.Form(len(certificate.ThresholdSignature) > 0), Version: header.Version, Powers: final.Proof.Powers.GetCurrent(),
	}
	if result.Proof, err = final.Proof.Marshal(); err != nil {
		return nil, err
	}
	if kept, err := view.Chain.KeptPayload(*height); err == nil {
		if result.Payload, err = kept.Marshal(); err != nil {
			return nil, err
		}
	}
	result.Execution, err = attestation(view.Chain, final)
	return result, err
}

// attestation returns the proof of the first later block that confirms this
// payload's execution or a later one's, or nil if there is none yet.
func attestation(chain *store.Chain, of consensus.Final) ([]byte, error) {
	header := of.Block.Header
	for height := header.Height + 1; height <= min(chain.Height(), header.Height+attestationSearch); height++ {
		later, err := chain.Final(height)
		if err != nil {
			return nil, err
		}
		if confirms(later.Proof, header.PayloadHeight) {
			return later.Proof.Marshal()
		}
	}
	return nil, nil
}

func confirms(proof *pb.FinalityProof, height int64) bool {
	return proof.Header.Execution.GetHeight() >= height
}
