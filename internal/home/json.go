package home

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	cmtjson "github.com/cometbft/cometbft/libs/json"
)

// maxJSONItems bounds a list or an object that we decode. The application's
// state is passed on undecoded, so it has no such bound.
const maxJSONItems = 100_000

// readJSON returns the text of a file that holds one well-formed JSON value.
func readJSON(path string, limit int64) ([]byte, error) {
	text, err := readText(path, limit)
	if err != nil {
		return nil, err
	}
	if json.Valid(text) {
		return bytes.TrimSpace(text), nil
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, fmt.Errorf("%s: the file is empty", path)
	}
	err = json.Unmarshal(text, new(json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		before := text[:max(syntax.Offset-1, 0)]
		line := bytes.Count(before, []byte("\n")) + 1
		column := utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
		return nil, fmt.Errorf("%s: line %d, column %d: not valid JSON: %w", path, line, column, err)
	}
	return nil, fmt.Errorf("%s: not valid JSON: %w", path, err)
}

// jsonDecoder fills CometBFT's types from well-formed JSON. Unlike CometBFT's
// decoder it takes integers with or without quotes and times in any zone, it
// refuses repeated keys, and its errors say where the value is.
// A missing or null value leaves its field as it was.
type jsonDecoder struct {
	// strict makes a key without a field an error.
	strict bool
}

// decode fills the value that target points to. The place starts each error's path.
func (d jsonDecoder) decode(place string, raw []byte, target any) error {
	return d.value(place, raw, reflect.ValueOf(target).Elem())
}

func (d jsonDecoder) value(place string, raw []byte, target reflect.Value) error {
	kind := target.Kind()
	switch {
	case string(raw) == "null":
		return nil
	case target.Type() == reflect.TypeFor[json.RawMessage]():
		target.SetBytes(raw)
		return nil
	case kind == reflect.Pointer:
		target.Set(reflect.New(target.Type().Elem()))
		return d.value(place, raw, target.Elem())
	case kind == reflect.Struct && target.Type() != reflect.TypeFor[time.Time]():
		return d.object(place, raw, target)
	case kind == reflect.Slice && target.Type().Elem().Kind() != reflect.Uint8:
		return d.list(place, raw, target)
	}
	return at(place, decodeScalar(raw, target))
}

func (d jsonDecoder) object(place string, raw []byte, target reflect.Value) error {
	members, err := splitObject(raw)
	if err != nil {
		return at(place, err)
	}
	var known []string
	for field, value := range target.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if key == "" {
			continue
		}
		known = append(known, key)
		if member, ok := members[key]; ok {
			if err := d.value(strings.TrimPrefix(place+"."+key, "."), member, value); err != nil {
				return err
			}
			delete(members, key)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		// Ignoring "LinSBFT" or "Validators" would quietly start another chain.
		misspelt := slices.ContainsFunc(known, func(k string) bool { return strings.EqualFold(k, strings.TrimSpace(key)) })
		if d.strict || misspelt {
			return at(place, fmt.Errorf("unknown key %.40q; the keys are %s", key, strings.Join(known, ", ")))
		}
	}
	return nil
}

func (d jsonDecoder) list(place string, raw []byte, target reflect.Value) error {
	stream := json.NewDecoder(bytes.NewReader(raw))
	if token, err := stream.Token(); err != nil || token != json.Delim('[') {
		return at(place, errors.New("expected a list in [ ]"))
	}
	for i := 0; stream.More(); i++ {
		if i == maxJSONItems {
			return at(place, fmt.Errorf("the list has more than %d items", maxJSONItems))
		}
		var item json.RawMessage
		if err := stream.Decode(&item); err != nil {
			return at(place, err)
		}
		target.Set(reflect.Append(target, reflect.Zero(target.Type().Elem())))
		if err := d.value(fmt.Sprintf("%s[%d]", place, i), item, target.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func splitObject(raw []byte) (map[string]json.RawMessage, error) {
	stream := json.NewDecoder(bytes.NewReader(raw))
	if token, err := stream.Token(); err != nil || token != json.Delim('{') {
		return nil, errors.New("expected an object in { }")
	}
	members := make(map[string]json.RawMessage)
	for stream.More() {
		if len(members) == maxJSONItems {
			return nil, fmt.Errorf("the object has more than %d keys", maxJSONItems)
		}
		token, err := stream.Token()
		if err != nil {
			return nil, err
		}
		key := fmt.Sprint(token)
		if _, repeated := members[key]; repeated {
			return nil, fmt.Errorf("the key %.40q appears twice", key)
		}
		var member json.RawMessage
		if err := stream.Decode(&member); err != nil {
			return nil, err
		}
		members[key] = member
	}
	return members, nil
}

func decodeScalar(raw []byte, target reflect.Value) error {
	switch {
	case target.CanInt() || target.CanUint():
		return setInteger(target, strings.Trim(string(raw), `"`))
	case target.Type() == reflect.TypeFor[time.Time]():
		var moment time.Time
		if moment.UnmarshalJSON(raw) != nil {
			return fmt.Errorf(`expected a time with its zone, such as "2030-01-31T12:00:00Z", but found %.60s`, raw)
		}
		target.Set(reflect.ValueOf(moment.UTC()))
		return nil
	case target.Kind() == reflect.String && !utf8.Valid(raw):
		return errors.New("the text is not UTF-8; save the file as UTF-8")
	case target.Kind() == reflect.String && (raw[0] == '-' || '0' <= raw[0] && raw[0] <= '9'):
		target.SetString(string(raw))
		return nil
	case target.Kind() != reflect.Interface && raw[0] != '"':
		return errors.New("expected text in quotes")
	}
	return cmtjson.Unmarshal(raw, target.Addr().Interface())
}

// setInteger stores decimal digits in a value of any integer type that has room for them.
func setInteger(target reflect.Value, text string) error {
	digits := strings.TrimSpace(text)
	var err error
	if target.CanInt() {
		var number int64
		number, err = strconv.ParseInt(digits, 10, target.Type().Bits())
		target.SetInt(number)
	} else {
		var number uint64
		number, err = strconv.ParseUint(digits, 10, target.Type().Bits())
		target.SetUint(number)
	}
	switch {
	case errors.Is(err, strconv.ErrRange):
		return fmt.Errorf("%.40s is out of range for a %d-bit number", digits, target.Type().Bits())
	case err != nil:
		return fmt.Errorf("expected a whole number in plain digits, but found %.40q", text)
	}
	return nil
}

// at puts the place of a value in front of an error about it.
func at(place string, err error) error {
	if err == nil || place == "" {
		return err
	}
	return fmt.Errorf("%s: %w", place, err)
}
