package main

import (
	"github.com/linsbft/linsbft/consensus"
	pb "github.com/linsbft/linsbft/proto/linsbft/consensus/v1"
	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

const (
	falseHeight  = 1_000_000_000
	answerBlocks = 64
)

func claimHeight(s *nodepb.Status) *nodepb.Status {
	s.Position.Height, s.FinalHeight, s.Executed = falseHeight+1, falseHeight, falseHeight
	return s
}

func serveNothing(*mock, *pb.ChainRequest) []*pb.ChainEntry { return nil }

// finalsFrom returns the first blocks that a request asks for.
func (m *mock) finalsFrom(request *pb.ChainRequest) []consensus.Final {
	if request.From == 0 || request.From > uint64(len(m.finals)) {
		return nil
	}
	finals := m.finals[request.From-1:]
	return finals[:min(len(finals), answerBlocks)]
}

// serveForgedBlock changes a block's time, and moves the real block's certificate over to it.
func serveForgedBlock(m *mock, request *pb.ChainRequest) []*pb.ChainEntry {
	finals := m.finalsFrom(request)
	if len(finals) == 0 {
		return nil
	}
	header, c := *finals[0].Block.Header, *finals[0].Proof.Child.ParentCertificate
	header.Time++
	c.BlockHash = consensus.HashHeader(&header)
	return []*pb.ChainEntry{{Block: &pb.Block{Header: &header, Body: finals[0].Block.Body}, Certificate: &c}}
}

func serveWrongPayloads(m *mock, request *pb.ChainRequest) (entries []*pb.ChainEntry) {
	finals := m.finalsFrom(request)
	for i, f := range finals {
		own := f.Entries(i == len(finals)-1)
		if len(f.Block.Header.PayloadHash) > 0 {
			own[0].Payload = &pb.Payload{Txs: [][]byte{[]byte("forged=yes")}}
		}
		entries = append(entries, own...)
	}
	return entries
}
