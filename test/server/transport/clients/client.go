// grpc-go, driven through the commands that programs.js describes.
package main

import (
	"bufio"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

type rawCodec struct{}

func (rawCodec) Name() string                     { return "proto" }
func (rawCodec) Marshal(from any) ([]byte, error) { return from.([]byte), nil }
func (rawCodec) Unmarshal(data []byte, to any) error {
	*to.(*[]byte) = append([]byte(nil), data...)
	return nil
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func dial(url string) *grpc.ClientConn {
	scheme, address, _ := strings.Cut(url, "://")
	security := insecure.NewCredentials()
	if scheme == "https" {
		security = must(credentials.NewClientTLSFromFile(os.Getenv("CA_FILE"), ""))
	}
	return must(grpc.NewClient(address,
		grpc.WithTransportCredentials(security),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(rawCodec{})),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, PermitWithoutStream: true})))
}

func tell(id, event string, data []byte) {
	fmt.Println(id, event, base64.StdEncoding.EncodeToString(data))
}

func finish(id string, err error) {
	result := status.Convert(err)
	tell(id, strconv.Itoa(int(result.Code())), []byte(result.Message()))
}

func unary(ctx context.Context, channel *grpc.ClientConn, id, path string, request []byte) {
	var reply []byte
	err := channel.Invoke(ctx, path, request, &reply)
	if err == nil {
		tell(id, "message", reply)
	}
	finish(id, err)
}

func receive(id string, stream grpc.ClientStream) {
	var reply []byte
	err := stream.RecvMsg(&reply)
	for ; err == nil; err = stream.RecvMsg(&reply) {
		tell(id, "message", reply)
	}
	if err == io.EOF {
		err = nil
	}
	finish(id, err)
}

func main() {
	channels := map[string]*grpc.ClientConn{}
	for _, url := range os.Args[1:] {
		channels[url] = dial(url)
	}
	cancels := map[string]context.CancelFunc{}
	streams := map[string]grpc.ClientStream{}
	lines := bufio.NewScanner(os.Stdin)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		words := strings.Split(lines.Text(), " ")
		id, command, data := words[0], words[1], must(base64.StdEncoding.DecodeString(words[2]))
		switch command {
		case "unary", "stream":
			channel, path := channels[words[3]], words[4]
			ctx, cancel := context.WithTimeout(context.Background(), must(time.ParseDuration(words[5]+"ms")))
			cancels[id] = cancel
			if command == "unary" {
				go unary(ctx, channel, id, path, data)
			} else {
				streams[id] = must(channel.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, path))
				go receive(id, streams[id])
			}
		case "send":
			// A failure shows in the stream's status.
			_ = streams[id].SendMsg(data)
		case "end":
			_ = streams[id].CloseSend()
		case "cancel":
			cancels[id]()
		}
	}
}
