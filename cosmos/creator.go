package cosmos

import (
	"reflect"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/server"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
)

// An AppCreator takes a logger, a database, a trace writer and the settings. Newer SDKs have
// another type of logger and no trace writer, so only reflection can call or make one for both.

func createApp(newApp servertypes.AppCreator, svrCtx *server.Context, db dbm.DB) servertypes.Application {
	args := []reflect.Value{reflect.ValueOf(svrCtx.Logger), reflect.ValueOf(db)}
	if creator := reflect.TypeOf(newApp); creator.NumIn() == 4 {
		args = append(args, reflect.Zero(creator.In(2)))
	}
	return callCreator(newApp, append(args, reflect.ValueOf(svrCtx.Viper)))
}

// wrapCreator returns a creator that passes each new application through wrap.
func wrapCreator(newApp servertypes.AppCreator, wrap func(servertypes.Application) servertypes.Application) servertypes.AppCreator {
	return makeCreator(func(args []reflect.Value) servertypes.Application { return wrap(callCreator(newApp, args)) })
}

func callCreator(newApp servertypes.AppCreator, args []reflect.Value) (app servertypes.Application) {
	reflect.ValueOf(&app).Elem().Set(reflect.ValueOf(newApp).Call(args)[0])
	return app
}

func makeCreator(create func(args []reflect.Value) servertypes.Application) (newApp servertypes.AppCreator) {
	reflect.ValueOf(&newApp).Elem().Set(reflect.MakeFunc(reflect.TypeOf(newApp), func(args []reflect.Value) []reflect.Value {
		app := create(args)
		return []reflect.Value{reflect.ValueOf(&app).Elem()}
	}))
	return newApp
}
