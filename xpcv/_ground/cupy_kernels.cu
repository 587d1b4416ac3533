// The kernels of cupy_kernels.py, which defines `Real`. Sums are taken in double, whatever that is.

typedef long long Size;

// Over each aligned run of so many threads of a warp. All of them get it.
__device__ double lane_sum(double value, int lanes) {
    for (int apart = lanes / 2; apart; apart /= 2) value += __shfl_xor_sync(~0u, value, apart);
    return value;
}

// Over a block of whole warps, with room for a number from each. All threads get it.
__device__ double block_sum(double value, double* of_warps) {
    value = lane_sum(value, 32);
    if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = value;
    __syncthreads();
    value = 0;
    for (int warp = 0; warp < blockDim.x / 32; warp++) value += of_warps[warp];
    return value;
}

// The shape that two arrays broadcast to, and each one's strides in elements.
struct Pair { Size shape[5], left[5], right[5]; };

// So many lanes for each sum.
extern "C" __global__ void vecdot(
    Real* out, const Real* left, const Real* right, Pair pair, Size sums, Size lanes
) {
    Size thread = (Size)blockIdx.x * blockDim.x + threadIdx.x, sum = thread / lanes;
    Size lane = thread % lanes, rest = sum, length = sum < sums ? pair.shape[4] : 0;
    for (int axis = 3; axis >= 0; axis--) {
        Size at = rest % pair.shape[axis];
        rest /= pair.shape[axis], left += at * pair.left[axis], right += at * pair.right[axis];
    }
    double total = 0;
    #pragma unroll 4
    for (Size i = lane; i < length; i += lanes)
        total += (double)left[i * pair.left[4]] * right[i * pair.right[4]];
    total = lane_sum(total, lanes);
    if (lane == 0 && sum < sums) out[sum] = total;
}

// A block for each vector. Stacks are stored component first; `weights` and `mixed` may be null.
extern "C" __global__ void orthogonalised(
    Real* out, const Real* vectors, const Real* weights, const Real* duals, const Real* scores,
    const Real* divisors, Real* mixed, const Real* unmixed, const Real* mixings,
    Size length, Size filled, Size passes, Size per_model, Size per_split, Size count
) {
    extern __shared__ double parts[];
    Size vector = blockIdx.x, model = vector / per_model, models = gridDim.x / per_model;
    out += vector * length, vectors += vector * length;
    duals += model * length, scores += model * length;
    if (weights) weights += vector / per_split * length;
    if (mixed) mixed += vector * count, mixings += model * count;
    int lane = threadIdx.x % 32;
    for (Size pass = 0; pass < passes; pass++, vectors = out, unmixed = mixed) {
        for (Size a = threadIdx.x / 32; a < filled; a += blockDim.x / 32) {
            const Real* dual = duals + a * models * length;
            double overlap = 0;
            #pragma unroll 4
            for (Size i = lane; i < length; i += 32)
                overlap += (double)(weights ? weights[i] * vectors[i] : vectors[i]) * dual[i];
            overlap = lane_sum(overlap, 32);
            if (lane == 0) parts[a] = overlap / divisors[a * models + model];
        }
        __syncthreads();
        for (Size i = threadIdx.x; i < length; i += blockDim.x) {
            double change = 0;
            #pragma unroll 4
            for (Size a = 0; a < filled; a++) change += parts[a] * scores[a * models * length + i];
            out[i] = vectors[i] + change;
        }
        for (Size j = threadIdx.x; mixed && j < count; j += blockDim.x) {
            double change = 0;
            for (Size a = 0; a < filled; a++) change += parts[a] * mixings[a * models * count + j];
            mixed[j] = unmixed[j] + change;
        }
        __syncthreads();
    }
}

// A block for each residual; so many in a row share a score.
extern "C" __global__ void deflated(
    Real* out, Real* covariances, Real* steps, Real* divisors, const Real* residuals,
    const Real* scores, const Real* duals, Size length, Size per_score, double tiny
) {
    __shared__ double of_warps[2][32];
    Size row = blockIdx.x, score = row / per_score;
    out += row * length, residuals += row * length;
    scores += score * length, duals += score * length;
    double squares = 0, covariance = 0;
    #pragma unroll 4
    for (Size i = threadIdx.x; i < length; i += blockDim.x)
        squares += (double)scores[i] * duals[i], covariance += (double)scores[i] * residuals[i];
    Real divisor = -tiny - block_sum(squares, of_warps[0]);
    Real rounded = block_sum(covariance, of_warps[1]), step = rounded / divisor;
    for (Size i = threadIdx.x; i < length; i += blockDim.x) out[i] = residuals[i] + step * duals[i];
    if (threadIdx.x == 0) covariances[row] = rounded, steps[row] = step;
    if (threadIdx.x == 0 && row % per_score == 0) divisors[score] = divisor;
}
