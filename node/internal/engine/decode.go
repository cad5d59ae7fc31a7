package engine

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"

	nodepb "github.com/linsbft/linsbft/proto/linsbft/node/v1"
)

// Two bytes on the wire can decode to a struct of hundreds, so a packet's parts
// are counted first. Both limits are several times what a full answer holds.
const (
	maxMessages = 1 << 18
	maxFields   = 1 << 23
)

// shape tells which fields of a message are messages.
type shape map[protowire.Number]shape

type decodable interface {
	Unmarshal([]byte) error
}

var shapes = map[reflect.Type]shape{
	reflect.TypeFor[*nodepb.Packet]():     shapeOf(reflect.TypeFor[*nodepb.Packet]()),
	reflect.TypeFor[*nodepb.Attachment](): shapeOf(reflect.TypeFor[*nodepb.Attachment]()),
}

// shapeOf reads the tags of a generated type. None of ours is recursive.
func shapeOf(pointer reflect.Type) shape {
	structs := []reflect.Type{pointer.Elem()}
	if oneof, ok := reflect.New(pointer.Elem()).Interface().(interface{ XXX_OneofWrappers() []any }); ok {
		for _, wrapper := range oneof.XXX_OneofWrappers() {
			structs = append(structs, reflect.TypeOf(wrapper).Elem())
		}
	}
	s := shape{}
	for _, t := range structs {
		for field := range t.Fields() {
			tag, inner := strings.Split(field.Tag.Get("protobuf"), ","), field.Type
			if inner.Kind() == reflect.Slice {
				inner = inner.Elem()
			}
			if len(tag) > 1 && inner.Kind() == reflect.Pointer {
				number, _ := strconv.Atoi(tag[1])
				s[protowire.Number(number)] = shapeOf(inner)
			}
		}
	}
	return s
}

type budget struct{ messages, fields int }

func (b *budget) spend(data []byte, s shape) error {
	if b.messages++; b.messages > maxMessages {
		return fmt.Errorf("more than %d messages in one packet", maxMessages)
	}
	for len(data) > 0 {
		number, kind, length := protowire.ConsumeField(data)
		if length < 0 {
			return protowire.ParseError(length)
		}
		if b.fields++; b.fields > maxFields || kind == protowire.StartGroupType {
			return errors.New("too many fields, or a group")
		}
		if inner := s[number]; inner != nil && kind == protowire.BytesType {
			_, _, tagLength := protowire.ConsumeTag(data)
			content, _ := protowire.ConsumeBytes(data[tagLength:])
			if err := b.spend(content, inner); err != nil {
				return err
			}
		}
		data = data[length:]
	}
	return nil
}

// decode decodes a Packet or an Attachment from a peer.
func decode(data []byte, into decodable) error {
	if err := new(budget).spend(data, shapes[reflect.TypeOf(into)]); err != nil {
		return err
	}
	return into.Unmarshal(data)
}
