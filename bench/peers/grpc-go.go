// Bare grpc-go with its default options. It reads each request as bytes, decodes nothing, and gives a fixed reply.
// Its argument is JSON: for each method's path, the reply in base64. It is built in the module of examples/go.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"os"
	"path"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
)

// rawCodec takes the place of the protobuf codec.
type rawCodec struct{}

func (rawCodec) Name() string { return "proto" }

func (rawCodec) Marshal(reply any) (mem.BufferSlice, error) {
	return mem.BufferSlice{reply.(mem.Buffer)}, nil
}

func (rawCodec) Unmarshal(mem.BufferSlice, any) error { return nil }

func fixedReply(reply mem.Buffer) grpc.MethodHandler {
	return func(_ any, _ context.Context, read func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		return reply, read(nil)
	}
}

func main() {
	var replies map[string][]byte
	if err := json.Unmarshal([]byte(os.Args[1]), &replies); err != nil {
		log.Fatal(err)
	}
	encoding.RegisterCodecV2(rawCodec{})
	server := grpc.NewServer()
	for method, reply := range replies {
		server.RegisterService(&grpc.ServiceDesc{
			ServiceName: path.Dir(method)[1:],
			Methods:     []grpc.MethodDesc{{MethodName: path.Base(method), Handler: fixedReply(mem.SliceBuffer(reply))}},
		}, nil)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("listening", listener.Addr().(*net.TCPAddr).Port)
	log.Fatal(server.Serve(listener))
}
