package chain

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/gogoproto/proto"
	"github.com/spf13/cobra"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// newServiceQuery returns one command that reaches every query of every module.
func newServiceQuery() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "service <service/method> <request as JSON>",
		Short:   "Call a module's query service through the engine's RPC",
		Example: `  sdkchain query service cosmos.staking.v1beta1.Query/Validators '{}'`,
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			clientCtx, err := client.GetClientQueryContext(cmd)
			if err != nil {
				return err
			}
			request, response, err := messagesOf(args[0])
			if err != nil {
				return err
			}
			if err := clientCtx.Codec.UnmarshalJSON([]byte(args[1]), request); err != nil {
				return fmt.Errorf("the request is not a %s: %w", proto.MessageName(request), err)
			}
			if err := clientCtx.Invoke(cmd.Context(), "/"+args[0], request, response); err != nil {
				return err
			}
			return clientCtx.PrintProto(response)
		},
	}
	flags.AddQueryFlagsToCmd(cmd)
	return cmd
}

// messagesOf returns an empty request and response for a method.
func messagesOf(name string) (request, response proto.Message, err error) {
	descriptor, err := proto.HybridResolver.FindDescriptorByName(protoreflect.FullName(strings.Replace(name, "/", ".", 1)))
	method, isMethod := descriptor.(protoreflect.MethodDescriptor)
	if err != nil || !isMethod {
		return nil, nil, fmt.Errorf("there is no method %q", name)
	}
	if request, err = newMessage(method.Input()); err != nil {
		return nil, nil, err
	}
	response, err = newMessage(method.Output())
	return request, response, err
}

func newMessage(descriptor protoreflect.MessageDescriptor) (proto.Message, error) {
	if pointer := proto.MessageType(string(descriptor.FullName())); pointer != nil {
		if message, ok := reflect.New(pointer.Elem()).Interface().(proto.Message); ok {
			return message, nil
		}
	}
	return nil, fmt.Errorf("this chain has no module with the message %s", descriptor.FullName())
}
