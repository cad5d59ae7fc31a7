// Package untrusted decodes protobuf messages from peers and servers.
package untrusted

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/protobuf/encoding/protowire"
)

// Limits bounds a message's parts. Two bytes on the wire can decode to a struct
// of hundreds, so they are counted first.
type Limits struct{ Messages, Fields int }

// shape tells which fields of a message are messages.
type shape map[protowire.Number]shape

// Message is a pointer to a generated type.
type Message interface {
	Unmarshal([]byte) error
}

// shapes holds the shape of each type that has been decoded.
var shapes sync.Map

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

type budget struct {
	Limits
	messages, fields int
}

func (b *budget) spend(data []byte, s shape) error {
	if b.messages++; b.messages > b.Messages {
		return fmt.Errorf("more than %d messages", b.Messages)
	}
	for len(data) > 0 {
		number, kind, length := protowire.ConsumeField(data)
		if length < 0 {
			return protowire.ParseError(length)
		}
		if b.fields++; b.fields > b.Fields || kind == protowire.StartGroupType {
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

// Decode decodes a message unless it has too many parts.
func (l Limits) Decode(data []byte, into Message) error {
	stored, _ := shapes.Load(reflect.TypeOf(into))
	s, known := stored.(shape)
	if !known {
		s = shapeOf(reflect.TypeOf(into))
		shapes.Store(reflect.TypeOf(into), s)
	}
	if err := (&budget{Limits: l}).spend(data, s); err != nil {
		return err
	}
	return into.Unmarshal(data)
}
